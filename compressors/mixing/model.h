/* What all blocks share: the dictionary, its counts, and the trained tables and weights.
 * Inputs and the mixer's sum are ln(p / (1 - p)) in units of 1/256; a weight of 1 is 65536. */
#ifndef MIXING_MODEL_H
#define MIXING_MODEL_H

#include "counts.h"
#include "match.h"
#include "stored.h"

#define MIX_TABLES (2 * MIX_CONTEXTS + 2)
#define MIX_INPUTS ((MIX_TABLES + 7) / 8 * 8)
#define MIX_MATCH_SETS (MIX_GRADES * MIX_GRADES)
#define MIX_SETS (MIX_KINDS + MIX_MATCH_SETS + (MIX_CONTEXTS + 1) * (MIX_CONTEXTS + 1))
#define MIX_WEIGHT_BYTES (MIX_TABLES * (256 + MIX_SETS))
#define MIX_MAX_BUCKETS (3 << 16)

#define MIX_MAX_STRETCH 3071
#define MIX_MAX_INPUT (4095 << 8) /* Tables keep 8 more bits, for training. */
#define MIX_MAX_WEIGHT (1 << 18)
#define MIX_TABLE_STEP (32 << 8)
#define MIX_WEIGHT_STEP 2048

typedef struct {
    int32_t weights[MIX_SETS][MIX_INPUTS];
    int32_t tables[MIX_TABLES][256];
    uint16_t squash[2 * MIX_MAX_STRETCH + 1];
    uint8_t steady[2][256], recent[2][256];
    MixBucket *counts;
    uint32_t *places;
    uint8_t *text;
    uint32_t buckets, end, capacity;
    int place_bits;
    uint64_t trained;
} MixModel;

static inline int32_t mix_clamp(int32_t value, int32_t most) {
    value = value > most ? most : value;
    return value < -most ? -most : value;
}

/* Weights are stored as steps away from these two defaults, so what training never met packs to nothing. */
static inline int32_t mix_default_input(int table, int state) {
    /* 256 * ln(1 + count / 0.4) */
    static const int16_t logs[] = {0,   321, 459, 548, 614, 666, 710, 747,
                                   779, 808, 834, 858, 879, 899, 917, 935};
    if (table < 2 * MIX_CONTEXTS) return (logs[state >> 4] - logs[state & 15]) * 256;
    return state ? (state & 1 ? 256 : -256) * (128 + 32 * (state >> 3)) : 0;
}

static inline int32_t mix_default_weight(int set) { return set < MIX_KINDS ? 3 * 65536 / MIX_TABLES : 0; }

static inline void mix_fill_constants(MixModel *model) {
    uint64_t power = 1u << 31; /* exp(-x / 256) */
    for (int x = 0; x <= MIX_MAX_STRETCH; x++, power = power * 4278222805u >> 32) {
        uint64_t one = ((uint64_t)1 << 47) / ((1u << 31) + power);
        model->squash[MIX_MAX_STRETCH + x] = (uint16_t)one;
        model->squash[MIX_MAX_STRETCH - x] = (uint16_t)(65536 - one);
    }
    for (int i = 0; i < 512; i++) {
        model->steady[i & 1][i / 2] = mix_next_state(i / 2, i & 1, 0);
        model->recent[i & 1][i / 2] = mix_next_state(i / 2, i & 1, 1);
    }
}

static inline uint32_t mix_bucket_count(uint32_t size) {
    const uint32_t buckets = size * MIX_CONTEXTS / 4 + 1;
    return buckets < MIX_MAX_BUCKETS ? buckets : MIX_MAX_BUCKETS;
}

static inline int mix_place_bits(uint32_t size) {
    int bits = 8;
    while (bits < 19 && 1u << bits < 4 * size) bits++;
    return bits;
}

/* The memory for a model with `size` primed bytes, up to MIX_MAX_DICTIONARY. */
static inline size_t mix_model_size(uint32_t size) {
    return sizeof(MixModel) + (mix_bucket_count(size) + 1) * sizeof(MixBucket) + (4u << mix_place_bits(size)) +
           MIX_MARGIN + size;
}

/* Makes an unprimed model in that memory. `stored` is MIX_WEIGHT_BYTES long, or NULL. */
static inline MixModel *mix_model_start(void *memory, uint32_t size, const uint8_t *stored) {
    const uint32_t buckets = mix_bucket_count(size);
    const int bits = mix_place_bits(size);
    MixModel *model = memset(memory, 0, mix_model_size(size));
    model->counts = (MixBucket *)(((uintptr_t)(model + 1) + 63) & ~(uintptr_t)63);
    model->places = (uint32_t *)(model->counts + buckets);
    model->text = (uint8_t *)(model->places + (1u << bits));
    model->buckets = buckets, model->place_bits = bits;
    model->end = MIX_MARGIN, model->capacity = MIX_MARGIN + size;
    mix_fill_constants(model);
    for (int i = 0; i < MIX_TABLES; i++) {
        for (int state = 0; state < 256; state++)
            model->tables[i][state] =
                mix_clamp(mix_default_input(i, state) + (stored ? (int8_t)*stored++ * MIX_TABLE_STEP : 0),
                          MIX_MAX_INPUT);
        for (int set = 0; set < MIX_SETS; set++)
            model->weights[set][i] = mix_clamp(
                mix_default_weight(set) + (stored ? (int8_t)*stored++ * MIX_WEIGHT_STEP : 0), MIX_MAX_WEIGHT);
    }
    return model;
}

static inline uint8_t mix_steps(int32_t distance, int32_t step) {
    return (uint8_t)mix_clamp((distance + (distance < 0 ? -step : step) / 2) / step, 127);
}

static inline void mix_save_weights(const MixModel *model, uint8_t *out) {
    for (int i = 0; i < MIX_TABLES; i++) {
        for (int state = 0; state < 256; state++)
            *out++ = mix_steps(model->tables[i][state] - mix_default_input(i, state), MIX_TABLE_STEP);
        for (int set = 0; set < MIX_SETS; set++)
            *out++ = mix_steps(model->weights[set][i] - mix_default_weight(set), MIX_WEIGHT_STEP);
    }
}

#endif
