/* An integer context-mixing coder for short blocks, shared by the coders that parse their input.
 * docs/formats/mixing.md gives its arithmetic; tests/compressors/mixing/twin.py is the same in Python.
 *
 * Write a header that defines the two sizes, includes this one, and walks over a block:
 *
 *     #define MIX_CONTEXTS 3   // hashes given with each byte, 1 to 14; time grows with it
 *     #define MIX_KINDS 2      // classes of byte (name, value, ...), each with its own weights
 *     #include "../mixing/mixing.h"
 *
 *     MIX_HOT static void walk(MixCoder *coder, uint8_t *block, int length) {
 *         uint32_t last = 0;
 *         for (int i = 0; i < length; i++) {
 *             uint32_t contexts[] = {last & 0xFF, last & 0xFFFF, last};
 *             block[i] = mix_byte(coder, block[i], contexts, (last & 0xFF) == ' ');
 *             last = last << 8 | block[i];
 *         }
 *     }
 *
 * mix_byte returns the byte: its argument, or the decoded one. So one walk serves all four modes,
 * provided that contexts depend on earlier bytes only. It may code other bytes than the block's
 * (tokens, flags), up to MIX_MAX_BYTES of them. mixing.pxd declares the calls for Cython:
 *
 *     load     model = mix_model_start(mix_model_size(n) bytes, n: the dictionary's length, weights or NULL)
 *              for each dictionary block: mix_begin_priming(coder, model); walk; mix_end(coder)
 *     train    load with NULL; for 1 to 2 MB of shuffled sample blocks, mostly from outside the
 *              dictionary: mix_begin_training(coder, model); walk.  Then mix_save_weights(model, out)
 *     encode   mix_begin_encoding(coder, model, out, limit); walk; size = mix_end(coder), -1 if over
 *     decode   mix_begin_decoding(coder, model, payload, size); walk
 *
 * So an image stores a dictionary (see dictionary.py) and MIX_WEIGHT_BYTES of weights, both under
 * packing.pack. Any weights and any payload are safe. Encoding and decoding only read the model, so
 * threads share it; each needs a MixCoder (1 MB). Both are fastest at the start of a cache line.
 * A walk may stop early once coder->failed is set. A model takes at most 15 MB, and loads in about
 * 40 ns for each context of each dictionary byte.
 */
#ifndef MIXING_H
#define MIXING_H

#include "arithmetic.h"
#include "model.h"

/* Marks a walk, so that the mixer is compiled into it for the widest vectors of the machine. */
#if defined(__x86_64__) && defined(__GLIBC__) && !defined(__clang__)
#define MIX_HOT __attribute__((target_clones("avx2", "default"), flatten))
#else
#define MIX_HOT
#endif

#define MIX_MAX_BYTES 16384
#define MIX_OWN_BUCKETS 16384
#define MIX_OWN_PLACE_BITS 14
#define MIX_QUEUE 128 /* Nibbles that wait for their cache line while priming. */

enum { MIX_PRIME, MIX_TRAIN, MIX_ENCODE, MIX_DECODE };

typedef struct {
    MixBucket counts[MIX_OWN_BUCKETS];
    uint32_t places[1 << MIX_OWN_PLACE_BITS];
    int32_t by_kind[MIX_KINDS][MIX_INPUTS];
    uint8_t history[MIX_MARGIN + MIX_MAX_BYTES];
    struct {
        uint32_t hash, nibble;
    } queue[MIX_QUEUE];
    MixModel *model;
    MixRange range;
    MixMatch matches[2]; /* in the dictionary, and in this block */
    uint32_t end, queued;
    int mode, failed;
} MixCoder;

static inline void mix_begin(MixCoder *coder, MixModel *model, int mode) {
    coder->model = model, coder->mode = mode;
    coder->end = MIX_MARGIN, coder->queued = 0, coder->failed = 0;
    if (mode == MIX_PRIME) return;
    memset(coder->counts, 0, sizeof coder->counts);
    memset(coder->places, 0, sizeof coder->places);
    memset(coder->history, 0, MIX_MARGIN);
    memset(coder->matches, 0, sizeof coder->matches);
    memcpy(coder->by_kind, model->weights, sizeof coder->by_kind);
}

static inline void mix_begin_priming(MixCoder *coder, MixModel *model) { mix_begin(coder, model, MIX_PRIME); }

static inline void mix_begin_training(MixCoder *coder, MixModel *model) {
    mix_begin(coder, model, MIX_TRAIN);
}

static inline void mix_begin_encoding(MixCoder *coder, MixModel *model, uint8_t *out, int limit) {
    mix_begin(coder, model, MIX_ENCODE);
    coder->range = (MixRange){.high = UINT32_MAX, .out = out, .size = limit};
}

static inline void mix_begin_decoding(MixCoder *coder, MixModel *model, const uint8_t *payload, int size) {
    mix_begin(coder, model, MIX_DECODE);
    mix_range_open(&coder->range, payload, size);
}

static inline void mix_count_queued(MixCoder *coder, uint32_t index) {
    MixModel *model = coder->model;
    uint32_t hash = coder->queue[index % MIX_QUEUE].hash, path = 16 | coder->queue[index % MIX_QUEUE].nibble;
    uint8_t *slot = mix_claim(mix_bucket(model->counts, model->buckets, hash), hash);
    for (int shift = 4; shift; shift--)
        slot[path >> shift] = model->steady[path >> (shift - 1) & 1][slot[path >> shift]];
}

static inline void mix_prime_byte(MixCoder *coder, int byte, const uint32_t *contexts) {
    MixModel *model = coder->model;
    for (int i = 0; i < 2 * MIX_CONTEXTS; i++) {
        uint32_t hash = mix_slot_hash(contexts[i / 2], i / 2, i & 1 ? 16 | byte >> 4 : 1);
        __builtin_prefetch(mix_bucket(model->counts, model->buckets, hash));
        if (coder->queued >= MIX_QUEUE) mix_count_queued(coder, coder->queued);
        coder->queue[coder->queued % MIX_QUEUE].hash = hash;
        coder->queue[coder->queued++ % MIX_QUEUE].nibble = i & 1 ? byte & 15 : byte >> 4;
    }
    if (model->end == model->capacity) return;
    for (int order = 0; order < MIX_ORDERS; order++)
        model->places[mix_place(model->text + model->end, order, model->place_bits)] = model->end;
    model->text[model->end++] = (uint8_t)byte;
}

/* The payload's size after encoding, or -1 if the walk went over a limit. */
static inline int mix_end(MixCoder *coder) {
    for (uint32_t left = coder->queued < MIX_QUEUE ? coder->queued : MIX_QUEUE; left; left--)
        mix_count_queued(coder, coder->queued - left);
    coder->queued = 0;
    return coder->failed ? -1 : coder->mode == MIX_ENCODE ? mix_range_close(&coder->range) : 0;
}

static inline void mix_adapt(int32_t *weights, const int32_t *inputs, int error, int shift) {
    for (int i = 0; i < MIX_INPUTS; i++)
        weights[i] =
            mix_clamp(weights[i] + ((inputs[i] * error + (1 << (shift - 1))) >> shift), MIX_MAX_WEIGHT);
}

/* Codes one bit. `states` holds, for each input, the index into its table of stretched probabilities. */
static inline int mix_bit(MixCoder *coder, int bit, const uint8_t *states, int kind, int matched, int seen) {
    MixModel *model = coder->model;
    int32_t *sets[] = {coder->mode == MIX_TRAIN ? model->weights[kind] : coder->by_kind[kind],
                       model->weights[MIX_KINDS + matched],
                       model->weights[MIX_KINDS + MIX_MATCH_SETS + seen]};
    int32_t inputs[MIX_INPUTS] = {0}, weights[MIX_INPUTS], sum = 0;
    for (int i = 0; i < MIX_TABLES; i++) inputs[i] = model->tables[i][states[i]] >> 8;
    for (int i = 0; i < MIX_INPUTS; i++) {
        weights[i] = (sets[0][i] + sets[1][i] + sets[2][i]) >> 4;
        sum += weights[i] * inputs[i] >> 4;
    }
    int one = model->squash[mix_clamp(sum >> 8, MIX_MAX_STRETCH) + MIX_MAX_STRETCH];
    if (coder->mode == MIX_ENCODE) mix_range_encode(&coder->range, one, bit);
    if (coder->mode == MIX_DECODE) bit = mix_range_decode(&coder->range, one);
    int error = ((bit << 16) - one) / 4;
    if (coder->mode != MIX_TRAIN) {
        if (error >= 64 || error <= -64) mix_adapt(sets[0], inputs, error, 14);
    } else if (error) {
        int slow = (model->trained > 1 << 16) + (model->trained > 1 << 18) + (model->trained > 1 << 20);
        for (int set = 0; set < 3; set++) mix_adapt(sets[set], inputs, error, 14 + slow);
        for (int i = 0; i < MIX_TABLES; i++) {
            int32_t *entry = &model->tables[i][states[i]];
            *entry =
                mix_clamp(*entry + ((weights[i] * error + (1 << (12 + slow))) >> (13 + slow)), MIX_MAX_INPUT);
        }
    }
    return bit;
}

/* Codes four bits of `byte`. `path` is the bits so far after a leading 1, and is returned with these. */
static inline int mix_nibble(MixCoder *coder, int byte, const uint32_t *contexts, int kind, int path) {
    MixModel *model = coder->model;
    uint32_t hashes[MIX_CONTEXTS];
    const uint8_t *primed[MIX_CONTEXTS];
    uint8_t *own[MIX_CONTEXTS], states[MIX_TABLES];
    const int first = path == 1 ? 7 : 3;
    for (int i = 0; i < MIX_CONTEXTS; i++) {
        hashes[i] = mix_slot_hash(contexts[i], i, path);
        __builtin_prefetch(mix_bucket(model->counts, model->buckets, hashes[i]));
        __builtin_prefetch(mix_bucket(coder->counts, MIX_OWN_BUCKETS, hashes[i]));
    }
    const uint8_t *now = coder->history + coder->end;
    if (path == 1) {
        for (int order = 0; order < MIX_ORDERS; order++)
            __builtin_prefetch(model->places + mix_place(now, order, model->place_bits));
        mix_seek(&coder->matches[1], coder->history, coder->end, coder->places, MIX_OWN_PLACE_BITS, now,
                 coder->end);
    }
    for (int i = 0; i < MIX_CONTEXTS; i++)
        own[i] = mix_claim(mix_bucket(coder->counts, MIX_OWN_BUCKETS, hashes[i]), hashes[i]);
    if (path == 1)
        mix_seek(&coder->matches[0], model->text, model->end, model->places, model->place_bits, now, 0);
    for (int i = 0; i < MIX_CONTEXTS; i++)
        primed[i] = mix_find(mix_bucket(model->counts, model->buckets, hashes[i]), hashes[i]);
    for (int shift = first, node = 1; node < 16; shift--) {
        int seen = 0, matched = 0;
        for (int i = 0; i < MIX_CONTEXTS; i++) {
            states[2 * i] = primed[i][node], states[2 * i + 1] = own[i][node];
            seen += (primed[i][node] ? MIX_CONTEXTS + 1 : 0) + (own[i][node] != 0);
        }
        for (int i = 0; i < 2; i++) {
            const MixMatch *match = &coder->matches[i];
            int alive = match->expected >> (shift + 1) == path;
            states[2 * MIX_CONTEXTS + i] = alive ? match->state | (match->expected >> shift & 1) : 0;
            matched = matched * MIX_GRADES + (alive ? match->grade : 0);
        }
        int bit = mix_bit(coder, byte >> shift & 1, states, kind, matched, seen);
        for (int i = 0; i < MIX_CONTEXTS; i++) own[i][node] = model->recent[bit][states[2 * i + 1]];
        node = node * 2 + bit, path = path * 2 + bit;
    }
    return path;
}

/* Codes one byte under MIX_CONTEXTS hashes and a kind below MIX_KINDS, and returns it. */
static inline int mix_byte(MixCoder *coder, int byte, const uint32_t *contexts, int kind) {
    if (coder->mode == MIX_PRIME) return mix_prime_byte(coder, byte, contexts), byte;
    if (coder->end == sizeof coder->history) return coder->failed = 1, byte;
    int path = 1;
    while (path < 256) path = mix_nibble(coder, byte, contexts, kind, path);
    coder->history[coder->end++] = (uint8_t)path;
    for (int i = 0; i < 2; i++) mix_follow(&coder->matches[i], path);
    if (coder->mode == MIX_TRAIN) coder->model->trained++;
    if (coder->mode == MIX_ENCODE && coder->range.needed > coder->range.size) coder->failed = 1;
    return path & 0xFF;
}

#endif
