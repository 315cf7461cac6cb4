/* Blocks to streams and back.
 *
 * The encoder knows every token, so it walks the trees for many tokens of one block at once. The decoder
 * needs each token before it can predict the next, so it takes turns among several blocks instead.
 */
#pragma once
#include "single.h"
#include "walk.h"

enum { LANES = 32, BATCH = 96 };

typedef struct {
    Context context;
    uint8_t data[BLOCK + PADDING];
    uint32_t size;
} Reader;

INLINE void reader_start(Reader *r, const Dictionary *dictionary, const uint8_t *block, uint32_t size, uint32_t offset) {
    context_start(&r->context, dictionary, offset);
    memcpy(r->data, block, size), memset(r->data + size, 0, PADDING);
    r->size = size;
}

INLINE long encode_with(const Forest *forest, int layout, Reader *r, uint8_t *out, size_t limit) {
    Context *c = &r->context;
    uint8_t rows[BATCH][PREDICTORS], tokens[BATCH];
    Walker queue[BATCH * QUEUE_TURNS], arrived[BATCH];
    Link leaves[BATCH];
    Encoder e = encoder_start(out, limit);
    int done = !r->size;
    if (!done) steps_begin(c, layout, r->data, 1);
    while (!done && !e.overflowed) {
        uint32_t count = 0, start, width;
        for (; count < BATCH && !done; count++) {
            memcpy(rows[count], c->values, PREDICTORS), queue[count] = walker(count * PREDICTORS, forest->roots[c->tree]);
            done = take_token(c, layout, r->data, r->size, tokens[count] = true_token(c, layout, r->data), 1);
        }
        walk_in_turn(forest->nodes, (const uint8_t *)rows, queue, count, 0, arrived);
        for (uint32_t i = 0; i < count; i++) leaves[(arrived[i] >> 32) / PREDICTORS] = arrived[i];
        for (uint32_t i = 0; i < count; i++) {
            leaf_interval(&node_at(forest->nodes, leaves[i])->leaf, rows[i], tokens[i], &start, &width);
            encoder_put(&e, start, width);
        }
    }
    return encoder_finish(&e);
}

FAST_PATH static long encode_fast(const Forest *forest, Reader *r, uint8_t *out, size_t limit) {
    return forest->layout == TEXT ? encode_with(forest, TEXT, r, out, limit) : encode_with(forest, forest->layout, r, out, limit);
}

/* Gives the stream's size, or -1 if it would be longer than `limit`. */
static long encode_block(const Forest *forest, Reader *r, uint8_t *out, size_t limit, int portable) {
    return HAS_FAST_PATH && !portable ? encode_fast(forest, r, out, limit) : encode_with(forest, forest->layout, r, out, limit);
}

typedef struct {
    const uint8_t *stream;
    size_t stream_size;
    uint8_t *block;
    uint32_t size, offset;
} Job;

typedef struct {
    Decoder decoder;
    const Job *job;
    Context context;
    uint8_t data[BLOCK + PADDING];
} Lane;

/* Finds the token whose part of the range holds `point`, and that part. */
typedef uint32_t Search(const Leaf *, const uint8_t *values, uint32_t point, uint32_t *start, uint32_t *width);

INLINE uint32_t search_portable(const Leaf *leaf, const uint8_t *values, uint32_t point, uint32_t *start, uint32_t *width) {
    uint16_t ends[16], token = 0;
    memcpy(ends, leaf->bounds + 1, sizeof ends);
    for (int k = 0; k < BOOSTS; k++)
        for (uint16_t i = 0, favourite = values[leaf->boosted[k]]; i < 16; i++) ends[i] += i >= favourite ? leaf->boost[k] : 0;
    for (int i = 0; i < 16; i++) token += ends[i] <= point;
    *start = token ? ends[token - 1] : 0, *width = ends[token] - *start;
    return token;
}

#ifdef FAST_PATH_IS_AVX2
FAST_PATH INLINE uint32_t search_fast(const Leaf *leaf, const uint8_t *values, uint32_t point, uint32_t *start, uint32_t *width) {
    static const int16_t STEP[32] = {[16 ... 31] = -1};
    uint16_t bounds[17];
    __m256i ends = _mm256_loadu_si256((const __m256i *)(leaf->bounds + 1));
    for (int k = 0; k < BOOSTS; k++) {
        __m256i from_favourite = _mm256_loadu_si256((const __m256i *)(STEP + 16 - values[leaf->boosted[k]]));
        ends = _mm256_add_epi16(ends, _mm256_and_si256(from_favourite, _mm256_set1_epi16(leaf->boost[k])));
    }
    bounds[0] = 0, _mm256_storeu_si256((__m256i *)(bounds + 1), ends);
    uint32_t token = __builtin_ctz(_mm256_movemask_epi8(_mm256_cmpgt_epi16(ends, _mm256_set1_epi16(point)))) / 2;
    *start = bounds[token], *width = bounds[token + 1] - *start;
    return token;
}
#else
#define search_fast search_portable
#endif

/* Decodes a token and prepares for the next. Gives 1 if that ends the block. */
INLINE int lane_step(Lane *lane, int layout, const Leaf *leaf, Search search) {
    Context *c = &lane->context;
    uint64_t point = decoder_peek(&lane->decoder);
    uint32_t start, width, token = search(leaf, c->values, point < TOTAL ? point : TOTAL - 1, &start, &width);
    decoder_take(&lane->decoder, start, width);
    return take_token(c, layout, lane->data, lane->job->size, token, 0);
}

INLINE void lane_start(Lane *lane, int layout, const Dictionary *dictionary, const Job *job) {
    lane->job = job, lane->decoder = decoder_start(job->stream, job->stream_size);
    context_start(&lane->context, dictionary, job->offset), steps_begin(&lane->context, layout, lane->data, 0);
}

/* Decodes blocks, none of them empty. A lane that finishes takes the next. Any stream decodes to something. */
INLINE void decode_with(const Forest *forest, int layout, Lane *lanes, const Job *jobs, size_t count, Search search) {
    const Node *nodes = forest->nodes;
    const uint8_t *values = (const uint8_t *)lanes + offsetof(Lane, context.values);
    const Job *const end = jobs + count;
    Walker queue[LANES * QUEUE_TURNS], arrived[LANES];
    size_t walking = 0;
    /* With a dictionary a lane touches more memory, and the lanes must fit the second cache together. */
    for (const size_t most = forest->dictionary ? LANES / 4 : LANES; walking < most && jobs < end; walking++) {
        lane_start(lanes + walking, layout, forest->dictionary, jobs++);
        queue[walking] = walker(walking * sizeof(Lane), forest->roots[lanes[walking].context.tree]);
    }
    while (walking) {
        size_t ready = walking;
        if (walking > ABREAST) ready = walk_in_turn(nodes, values, queue, walking, walking / 2, arrived);
        else walk_abreast(nodes, values, queue, arrived, walking);
        walking -= ready;
        for (size_t i = 0; i < ready; i++) {
            size_t place = arrived[i] >> 32;
            Lane *lane = (Lane *)((char *)lanes + place);
            if (__builtin_expect(lane_step(lane, layout, &node_at(nodes, arrived[i])->leaf, search), 0)) {
                memcpy(lane->job->block, lane->data, lane->job->size);
                if (jobs == end) continue;
                lane_start(lane, layout, forest->dictionary, jobs++);
            }
            queue[walking++] = walker(place, forest->roots[lane->context.tree]);
        }
    }
}

/* Text has the most units to a block, so it gets a copy of the loop that never asks for the layout. */
FAST_PATH static void decode_fast(const Forest *forest, Lane *store, const Job *jobs, size_t count) {
    if (forest->layout == TEXT) decode_with(forest, TEXT, store, jobs, count, search_fast);
    else decode_with(forest, forest->layout, store, jobs, count, search_fast);
}

#define ALONE(name, layout, has_dictionary, take)                                                      \
    static __attribute__((noinline)) void name(const Forest *forest, Lane *lane, const Job *job) {     \
        lane_start(lane, layout, forest->dictionary, job);                                             \
        decode_alone(forest, layout, has_dictionary, &lane->context, lane->decoder, lane->data, job->size, take); \
        memcpy(job->block, lane->data, job->size);                                                     \
    }

ALONE(decode_alone_portable, forest->layout, 0, take_by_halving)

#ifdef FAST_PATH_IS_NEON
/* What an ARM machine boots from gets copies of the loop that never ask for the layout. */
FAST_PATH ALONE(decode_a32, A32, 1, take_by_estimate)
FAST_PATH ALONE(decode_thumb, THUMB, 1, take_by_estimate)
FAST_PATH ALONE(decode_words, WORDS, 1, take_by_estimate)
FAST_PATH ALONE(decode_text, TEXT, 1, take_by_estimate)
FAST_PATH ALONE(decode_other, forest->layout, 0, take_by_estimate)

static void decode_alone_fast(const Forest *forest, Lane *lane, const Job *job) {
    switch (forest->dictionary ? forest->layout : LAYOUTS) {
    case A32: decode_a32(forest, lane, job); break;
    case THUMB: decode_thumb(forest, lane, job); break;
    case WORDS: decode_words(forest, lane, job); break;
    case TEXT: decode_text(forest, lane, job); break;
    default: decode_other(forest, lane, job);
    }
}
#else
#define decode_alone_fast decode_alone_portable
#endif

enum { TAKES_TURNS = sizeof(void *) >= 8 };

/* The working memory for this many blocks. */
INLINE size_t scratch_size(size_t count) { return (!TAKES_TURNS ? 1 : count < LANES ? count : LANES) * sizeof(Lane); }

static void decode_streams(const Forest *forest, void *scratch, const Job *jobs, size_t count, int portable) {
    const int is_fast = HAS_FAST_PATH && !portable;
    if (TAKES_TURNS && is_fast) decode_fast(forest, scratch, jobs, count);
    else if (TAKES_TURNS && count > 1) decode_with(forest, forest->layout, scratch, jobs, count, search_portable);
    else if (is_fast) while (count--) decode_alone_fast(forest, scratch, jobs++);
    else while (count--) decode_alone_portable(forest, scratch, jobs++);
}

/* Decodes payloads, each a stream or a reference to a piece. Overwrites the jobs. */
static void decode_blocks(const Forest *forest, void *scratch, Job *jobs, size_t count, int portable) {
    Lane *lane = scratch;
    size_t streams = 0;
    for (const Job *job = jobs; job < jobs + count; job++) {
        const Piece *piece = piece_named(forest->dictionary, job->stream, job->stream_size, job->size);
        if (!piece) jobs[streams++] = *job;
        else write_piece(forest->dictionary, forest->layout, piece, &lane->context.scanner, lane->data), memcpy(job->block, lane->data, job->size);
    }
    decode_streams(forest, scratch, jobs, streams, portable);
}
