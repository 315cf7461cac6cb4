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

INLINE void reader_start(Reader *r, const uint8_t *block, uint32_t size, uint32_t offset) {
    context_start(&r->context, offset);
    memcpy(r->data, block, size), memset(r->data + size, 0, PADDING);
    r->size = size;
}

INLINE long encode_with(const Forest *forest, Reader *r, uint8_t *out, size_t limit) {
    Context *c = &r->context;
    const int layout = forest->layout;
    uint8_t rows[BATCH][PREDICTORS], tokens[BATCH];
    Walker queue[BATCH * QUEUE_TURNS], arrived[BATCH];
    Link leaves[BATCH];
    Encoder e = encoder_start(out, limit);
    while (c->scanner.at < r->size && !e.overflowed) {
        uint32_t count = 0, start, width;
        while (count + 8 <= BATCH && c->scanner.at < r->size) {
            begin_unit(c, layout, r->data);
            uint32_t unit = unit_read(&c->scanner, layout, r->data);
            for (uint32_t left = unit_length(&c->scanner, layout, unit); left--; count++, unit <<= 4) {
                predict(c);
                copy_values(rows[count], c), queue[count] = walker(count * PREDICTORS, forest->roots[tree_number(c)]);
                accept(c, tokens[count] = unit >> 28);
            }
            end_unit(c, layout);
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
    return encode_with(forest, r, out, limit);
}

/* Gives the stream's size, or -1 if it would be longer than `limit`. */
static long encode_block(const Forest *forest, Reader *r, uint8_t *out, size_t limit, int portable) {
    return HAS_FAST_PATH && !portable ? encode_fast(forest, r, out, limit) : encode_with(forest, r, out, limit);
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
    accept(c, token);
    if (c->place == unit_length(&c->scanner, layout, c->tokens)) {
        unit_write(&c->scanner, layout, lane->data, c->tokens);
        if (c->scanner.at >= lane->job->size) return 1;
        end_unit(c, layout), begin_unit(c, layout, lane->data);
    }
    predict(c);
    return 0;
}

INLINE void lane_start(Lane *lane, int layout, const Job *job) {
    lane->job = job, lane->decoder = decoder_start(job->stream, job->stream_size);
    context_start(&lane->context, job->offset), begin_unit(&lane->context, layout, lane->data), predict(&lane->context);
}

/* Decodes blocks, none of them empty. A lane that finishes takes the next. Any stream decodes to something. */
INLINE void decode_with(const Forest *forest, int layout, Lane *lanes, const Job *jobs, size_t count, Search search) {
    const Node *nodes = forest->nodes;
    const uint8_t *values = (const uint8_t *)lanes + offsetof(Lane, context.values);
    const Job *const end = jobs + count;
    Walker queue[LANES * QUEUE_TURNS], arrived[LANES];
    size_t walking = 0;
    for (; walking < LANES && jobs < end; walking++) {
        lane_start(lanes + walking, layout, jobs++);
        queue[walking] = walker(walking * sizeof(Lane), forest->roots[tree_number(&lanes[walking].context)]);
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
                lane_start(lane, layout, jobs++);
            }
            queue[walking++] = walker(place, forest->roots[tree_number(&lane->context)]);
        }
    }
}

/* A copy of the loop for each layout that matters, so that it never asks which one it has. */
FAST_PATH static void decode_fast(const Forest *forest, Lane *store, const Job *jobs, size_t count) {
    switch (forest->layout) {
    case A32: decode_with(forest, A32, store, jobs, count, search_fast); break;
    case THUMB: decode_with(forest, THUMB, store, jobs, count, search_fast); break;
    case A64: decode_with(forest, A64, store, jobs, count, search_fast); break;
    case BYTES: decode_with(forest, BYTES, store, jobs, count, search_fast); break;
    default: decode_with(forest, forest->layout, store, jobs, count, search_fast);
    }
}

/* One of single.h's two ways to take a token. */
typedef uint32_t Take(Decoder *, const Leaf *, const uint8_t *values);

INLINE void decode_alone(const Forest *forest, Lane *lane, const Job *job, Take take) {
    const int layout = forest->layout;
    Context *c = &lane->context;
    lane_start(lane, layout, job);
    Decoder d = lane->decoder;
    for (;;) {
        accept(c, take(&d, find_leaf(forest->nodes, c->values, forest->roots[tree_number(c)]), c->values));
        if (c->place == unit_length(&c->scanner, layout, c->tokens)) {
            unit_write(&c->scanner, layout, lane->data, c->tokens);
            if (c->scanner.at >= lane->job->size) break;
            end_unit(c, layout), begin_unit(c, layout, lane->data);
        }
        predict(c);
    }
    memcpy(job->block, lane->data, job->size);
}

FAST_PATH static __attribute__((noinline)) void decode_alone_fast(const Forest *forest, Lane *lane, const Job *job) {
    decode_alone(forest, lane, job, take_by_estimate);
}

static __attribute__((noinline)) void decode_alone_portable(const Forest *forest, Lane *lane, const Job *job) {
    decode_alone(forest, lane, job, take_by_halving);
}

enum { TAKES_TURNS = sizeof(void *) >= 8 };

/* The working memory for this many blocks. */
INLINE size_t scratch_size(size_t count) { return (!TAKES_TURNS ? 1 : count < LANES ? count : LANES) * sizeof(Lane); }

static void decode_blocks(const Forest *forest, void *scratch, const Job *jobs, size_t count, int portable) {
    const int is_fast = HAS_FAST_PATH && !portable;
    if (TAKES_TURNS && is_fast) decode_fast(forest, scratch, jobs, count);
    else if (TAKES_TURNS && count > 1) decode_with(forest, forest->layout, scratch, jobs, count, search_portable);
    else if (is_fast) while (count--) decode_alone_fast(forest, scratch, jobs++);
    else while (count--) decode_alone_portable(forest, scratch, jobs++);
}
