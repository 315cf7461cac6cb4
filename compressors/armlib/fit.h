/* Fits a leaf to rows: which predictors to boost, the shares of the mixture, and what it all costs in bits. */
#pragma once
#include <math.h>
#include <stdlib.h>

#include "rows.h"

enum { PATTERNS = 1 << BOOSTS, CHOOSING_ROWS = 2048, SURPRISES = 12, TRIALS = 6, FITTING_ROUNDS = 10 };

/* What a leaf costs in the stored model, as measured on real ones. */
static const float LEAF_BITS = 12, BOOST_BITS = 5, LEVEL_BITS = 3;
static const float LEVEL_GROWTH = 0.7f;  /* More bits for each doubling of a count. */
static const float COUNT_PER_LEVEL = 3;  /* A count of this times n squared is stored as level n. */
static const float BOOST_ESTIMATE = 0.3f; /* A refit gains more than best_boost foresees, so it asks for less. */

typedef struct {
    uint32_t boosts;
    uint8_t boosted[BOOSTS];
    float counts[PATTERNS][16]; /* By which boosted predictors held the token, and by token. */
    float shares[SHARES];       /* They add up to 1. */
    float rows;
} Mixture;

/* Good to 1e-5, the same on every machine, and free of branches, so that loops over it become vector code. */
INLINE float log2_of(float x) {
    int32_t bits;
    memcpy(&bits, &x, 4);
    int32_t exponent = (bits - 0x3F3504F3) >> 23;
    bits -= exponent * (1 << 23);
    memcpy(&x, &bits, 4);
    float t = (x - 1) / (x + 1), square = t * t;
    return exponent + t * (2.88539f + square * (0.961579f + square * 0.597575f));
}

INLINE float sum16(const float *x) {
    float half[8], quarter[4];
    for (int i = 0; i < 8; i++) half[i] = x[i] + x[i + 8];
    for (int i = 0; i < 4; i++) quarter[i] = half[i] + half[i + 4];
    return (quarter[0] + quarter[2]) + (quarter[1] + quarter[3]);
}

INLINE uint32_t pattern_of(const Mixture *m, const Row *row, uint32_t token) {
    uint32_t pattern = 0;
    for (uint32_t k = 0; k < BOOSTS; k++) pattern |= (row_value(row, m->boosted[k]) == token) << k;
    return pattern & ((1u << m->boosts) - 1);
}

INLINE float boost_of(const Mixture *m, const float *shares, uint32_t pattern) {
    float boost = 1e-9f;
    for (uint32_t k = 0; k < m->boosts; k++) boost += pattern >> k & 1 ? shares[16 + k] : 0;
    return boost;
}

/* The bits that the counted rows take under these shares. */
INLINE float data_bits(const Mixture *m, const float *shares) {
    float bits[16] = {0};
    for (uint32_t pattern = 0; pattern < 1u << m->boosts; pattern++) {
        float boost = boost_of(m, shares, pattern);
        for (int i = 0; i < 16; i++) bits[i] -= m->counts[pattern][i] * log2_of(shares[i] + boost);
    }
    return sum16(bits);
}

/* Counts every `step`th row, and finds the likeliest shares by expectation maximisation. */
INLINE void fit_shares(Mixture *m, const Row *rows, size_t count, size_t step) {
    uint32_t counts[PATTERNS][16] = {{0}};
    for (size_t i = 0; i < count; i += step) {
        __builtin_prefetch(rows + i + 16 * step);
        uint32_t token = row_value(rows + i, TOKEN);
        counts[pattern_of(m, rows + i, token)][token]++;
    }
    for (int pattern = 0; pattern < PATTERNS; pattern++)
        for (int i = 0; i < 16; i++) m->counts[pattern][i] = (int32_t)counts[pattern][i];
    m->rows = (count + step - 1) / step;
    for (uint32_t i = 0; i < SHARES; i++) m->shares[i] = i < 16 ? 1.0f / 16 : i - 16 < m->boosts ? 0.25f : 0;
    for (int round = m->boosts ? FITTING_ROUNDS : 1; round--;) {
        float pull[SHARES] = {0}, ratios[16];
        for (uint32_t pattern = 0; pattern < 1u << m->boosts; pattern++) {
            float boost = boost_of(m, m->shares, pattern);
            for (int i = 0; i < 16; i++) pull[i] += ratios[i] = m->counts[pattern][i] / (m->shares[i] + boost);
            float sum = sum16(ratios);
            for (uint32_t k = 0; k < m->boosts; k++) pull[16 + k] += pattern >> k & 1 ? sum : 0;
        }
        /* The small constant keeps dying shares away from denormal numbers, which are slow. */
        for (int i = 0; i < SHARES; i++) m->shares[i] = m->shares[i] * pull[i] / m->rows + 1e-12f;
    }
}

/* The allowed predictor that most often holds the token where the mixture is surprised by it. */
INLINE int best_boost(const Mixture *m, const Row *rows, size_t count, size_t step, uint64_t allowed, float needed) {
    static const float TRIED[TRIALS] = {0.02f, 0.06f, 0.15f, 0.3f, 0.55f, 0.85f};
    uint8_t surprise[PATTERNS][16], values[PREDICTORS];
    uint16_t hits[SURPRISES][PREDICTORS] = {{0}};
    float chances[PATTERNS][16], weight[SURPRISES] = {0}, chance[SURPRISES] = {0};
    for (uint32_t pattern = 0; pattern < 1u << m->boosts; pattern++) {
        float boost = boost_of(m, m->shares, pattern);
        for (int i = 0; i < 16; i++) {
            chances[pattern][i] = m->shares[i] + boost;
            int level = -1.5f * log2_of(chances[pattern][i]);
            surprise[pattern][i] = level < SURPRISES ? level : SURPRISES - 1;
        }
        for (int i = 0; i < 16; i++) {
            weight[surprise[pattern][i]] += m->counts[pattern][i];
            chance[surprise[pattern][i]] += m->counts[pattern][i] * chances[pattern][i];
        }
    }
    for (size_t i = 0; i < count; i += step) {
        row_unpack(rows + i, values);
        uint8_t token = values[TOKEN];
        uint16_t *into = hits[surprise[pattern_of(m, rows + i, token)][token]];
        for (int p = 0; p < PREDICTORS; p++) into[p] += values[p] == token;
    }
    int best = -1;
    for (int trial = 0; trial < TRIALS; trial++) {
        float share = TRIED[trial], gains[PREDICTORS], loss = m->rows * log2_of(1 - share);
        for (int p = 0; p < PREDICTORS; p++) gains[p] = loss;
        for (int level = 0; level < SURPRISES; level++) {
            if (!weight[level]) continue;
            float gain = log2_of(1 + share / (1 - share) * weight[level] / chance[level]);
            for (int p = 0; p < PREDICTORS; p++) gains[p] += gain * hits[level][p];
        }
        for (int p = 0; p < PREDICTORS; p++)
            if (gains[p] > needed && allowed >> p & 1) needed = gains[p], best = p;
    }
    return best;
}

/* Boosts one allowed predictor after another, for as long as each saves more than it costs. */
INLINE void fit_mixture(Mixture *m, const Row *rows, size_t count, uint64_t allowed, float price) {
    size_t step = (count + CHOOSING_ROWS - 1) / CHOOSING_ROWS;
    float needed = price * (BOOST_BITS + LEVEL_BITS) / (step > 1 ? 1.5f : 1);
    memset(m, 0, sizeof *m);
    fit_shares(m, rows, count, step);
    float bits = data_bits(m, m->shares);
    while (allowed && m->boosts < BOOSTS && bits > needed) {
        int predictor = best_boost(m, rows, count, step, allowed, needed * BOOST_ESTIMATE);
        if (predictor < 0) break;
        Mixture richer = *m;
        richer.boosted[richer.boosts++] = predictor;
        fit_shares(&richer, rows, count, step);
        float fewer = data_bits(&richer, richer.shares);
        if (bits - fewer < needed) break;
        *m = richer, bits = fewer, allowed &= ~(1ull << predictor);
    }
    if (step > 1) fit_shares(m, rows, count, 1);
}

/* Rounds the mixture to a leaf. Gives the bits of the rows under it, plus its own at `price` each. */
INLINE float draft_leaf(Draft *leaf, const Mixture *m, float price) {
    float shares[SHARES] = {0}, sum = 0, bits = LEAF_BITS + BOOST_BITS * m->boosts;
    *leaf = (Draft){.boosts = m->boosts};
    memcpy(leaf->boosted, m->boosted, m->boosts);
    for (uint32_t i = 0; i < 16 + m->boosts; i++) {
        uint32_t level = sqrtf(m->shares[i] * m->rows / COUNT_PER_LEVEL) + 0.5f;
        leaf->levels[i] = level = level > MAX_LEVEL ? MAX_LEVEL : level ? level : i >= 16;
        sum += shares[i] = level_weight(level);
        if (level) bits += LEVEL_BITS + 2 * LEVEL_GROWTH * log2_of(level);
    }
    for (uint32_t i = 0; i < SHARES; i++) shares[i] /= sum;
    return data_bits(m, shares) + price * bits;
}
