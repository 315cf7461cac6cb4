/* Chooses a node's question: a predictor, and how to group its sixteen values into children. */
#pragma once
#include "fit.h"

enum { GROUPED, BINARY, MULTI_VALUE };
enum { WIDTH = 24, FINALISTS = 5, SPLITTING_ROWS = 16384 };
static const float NODE_BITS = 20, CHANCE_PRICE = 0.25f, NEARLY_BITS = 10;

typedef struct {
    uint64_t asked, boostable; /* Sets of predictors. */
    int nodes;                 /* GROUPED, BINARY or MULTI_VALUE */
    float price;               /* How many bits of data a bit of model must save. */
    float caution;             /* From 0: the higher, the fewer children, and the deeper and better the tree. */
    float toll;                /* The bits that a node must save on each token that passes it. */
} Settings;

/* How many rows each part of the parent's mixture accounts for. A child is judged by its tally's entropy. */
typedef struct { float parts[WIDTH]; } __attribute__((aligned(32))) Tally;
typedef Tally Table[PREDICTORS][16];

typedef struct { float score, gain; uint32_t predictor; uint64_t groups; } Split;

INLINE float tally_sum(const float *parts) {
    float x[16];
    for (int i = 0; i < 8; i++) x[i] = parts[i] + parts[i + 16], x[i + 8] = parts[i + 8];
    return sum16(x);
}

INLINE Tally tally_add(const Tally *a, const Tally *b) {
    Tally sum;
    for (int i = 0; i < WIDTH; i++) sum.parts[i] = a->parts[i] + b->parts[i];
    return sum;
}

/* The bits of the rows and, at `price` each, of a leaf for them. */
INLINE float tally_bits(const Tally *tally, float price) {
    float bits[WIDTH], rows = tally_sum(tally->parts) + 1e-6f, all = log2_of(rows);
    float level = price * LEVEL_BITS, growth = price * LEVEL_GROWTH;
    for (int i = 0; i < WIDTH; i++) {
        float count = tally->parts[i], own = log2_of(count + 1e-6f);
        /* min(count, 1) and max(own, 0), in a form that needs no branch */
        float present = (count + 1 - fabsf(count - 1)) / 2, size = (own + fabsf(own)) / 2;
        bits[i] = count * (all - own) + level * present + growth * size;
    }
    return tally_sum(bits) + price * LEAF_BITS;
}

INLINE void fill_table(Table table, const Mixture *m, const Row *rows, size_t count, size_t step) {
    typedef float Boosts __attribute__((vector_size(16), may_alias));
    float fixed[PATTERNS][16];
    Boosts boosts[PATTERNS][16];
    uint8_t values[PREDICTORS];
    memset(table, 0, sizeof(Table));
    for (uint32_t pattern = 0; pattern < 1u << m->boosts; pattern++) {
        Boosts held = {0};
        for (uint32_t k = 0; k < m->boosts; k++) held[k] = pattern >> k & 1 ? m->shares[16 + k] : 0;
        float boost = boost_of(m, m->shares, pattern);
        for (int i = 0; i < 16; i++) {
            float scale = 1 / (m->shares[i] + boost);
            fixed[pattern][i] = m->shares[i] * scale, boosts[pattern][i] = held * scale;
        }
    }
    for (size_t i = 0; i < count; i += step) {
        __builtin_prefetch(rows + i + 8 * step);
        row_unpack(rows + i, values);
        uint32_t token = values[TOKEN], pattern = pattern_of(m, rows + i, token);
        float own = fixed[pattern][token];
        Boosts shared = boosts[pattern][token];
        /* Short unrolling: the compiler would otherwise work out all addresses first, on the stack. */
        if (pattern) {
#pragma GCC unroll 4
            for (int p = 0; p < PREDICTORS; p++) {
                float *parts = table[p][values[p]].parts;
                parts[token] += own, *(Boosts *)(parts + 16) += shared;
            }
        } else {
#pragma GCC unroll 4
            for (int p = 0; p < PREDICTORS; p++) table[p][values[p]].parts[token] += own;
        }
    }
}

/* Renumbers labels by their first value. A value that no row has joins its neighbour, which stores best. */
INLINE uint64_t number_groups(const int *labels) {
    int numbers[16], count = 0;
    uint64_t groups = 0, group = 0;
    memset(numbers, -1, sizeof numbers);
    for (int value = 0; value < 16; value++) {
        if (labels[value] >= 0) {
            if (numbers[labels[value]] < 0) numbers[labels[value]] = count++;
            group = numbers[labels[value]];
        }
        groups |= group << 4 * value;
    }
    return groups;
}

INLINE void consider(Split *best, float gain, float score, uint32_t predictor, const int *labels) {
    if (score > best->score) *best = (Split){score, gain, predictor, number_groups(labels)};
}

/* Starts with a child for each value, merges the two closest again and again, and considers each stage. */
INLINE void try_groups(Split *best, const Settings *settings, uint32_t predictor, const Tally *values, float whole) {
    Tally groups[16];
    float bits[16], sizes[16], loss[16][16], price = settings->price, rows = 0;
    int labels[16], live[16], count = 0;
    for (int v = 0; v < 16; v++) {
        rows += sizes[v] = tally_sum(values[v].parts);
        labels[v] = sizes[v] > 0.5f ? v : -1;
        if (labels[v] >= 0) groups[v] = values[v], bits[v] = tally_bits(values + v, price), live[count++] = v;
    }
    for (int changed = -1; count > 1;) {
        float gain = whole - price * (NODE_BITS + 2 * count), spread = 0;
        for (int i = 0; i < count; i++) gain -= bits[live[i]], spread -= sizes[live[i]] * log2_of(sizes[live[i]] / rows);
        float score = gain > 0 ? gain / (1 + settings->caution * spread / rows) : gain;
        consider(best, gain, score, predictor, labels);
        if (count == 2 || settings->nodes == MULTI_VALUE) return;
        int keep = 0, drop = 1;
        float least = INFINITY;
        for (int i = 0; i < count; i++) {
            for (int j = i + 1; j < count; j++) {
                int a = live[i], b = live[j];
                if (changed < 0 || a == changed || b == changed) {
                    Tally both = tally_add(groups + a, groups + b);
                    loss[a][b] = tally_bits(&both, price) - bits[a] - bits[b];
                }
                if (loss[a][b] < least) least = loss[a][b], keep = i, drop = j;
            }
        }
        int a = changed = live[keep], b = live[drop];
        groups[a] = tally_add(groups + a, groups + b), bits[a] += bits[b] + least, sizes[a] += sizes[b];
        for (int v = 0; v < 16; v++) labels[v] = labels[v] == b ? a : labels[v];
        memmove(live + drop, live + drop + 1, (--count - drop) * sizeof *live);
    }
}

/* The papers' binary questions: is the predictor equal to a value, or less than it? */
INLINE void try_comparisons(Split *best, const Settings *settings, uint32_t predictor, const Tally *values, float whole) {
    for (int question = 0; question < 32; question++) {
        int pivot = question / 2, labels[16];
        if (tally_sum(values[pivot].parts) < 0.5f) continue;
        Tally sides[2] = {{{0}}};
        for (int v = 0; v < 16; v++) {
            labels[v] = question % 2 ? v < pivot : v == pivot;
            sides[labels[v]] = tally_add(sides + labels[v], values + v);
        }
        if (tally_sum(sides[0].parts) < 0.5f || tally_sum(sides[1].parts) < 0.5f) continue;
        float gain = whole - tally_bits(sides, settings->price) - tally_bits(sides + 1, settings->price);
        gain -= settings->price * NODE_BITS / 2;
        consider(best, gain, gain, predictor, labels);
    }
}

/* The best question for these rows. Its `groups` is 0 if none comes near paying. */
INLINE Split choose_split(Table table, const Settings *settings, const Mixture *m, const Row *rows, size_t count) {
    size_t step = (count + SPLITTING_ROWS - 1) / SPLITTING_ROWS;
    fill_table(table, m, rows, count, step);
    Tally all = {{0}};
    for (int v = 0; v < 16; v++) all = tally_add(&all, &table[0][v]);
    /* Grouping is slow, so predictors are first ranked by their gain with a child for each value.
     * A small price takes off what chance alone would gain. */
    float promise[PREDICTORS], whole = tally_bits(&all, settings->price), plain = tally_bits(&all, CHANCE_PRICE);
    for (int p = 0; p < PREDICTORS; p++) {
        promise[p] = -INFINITY;
        if (!(settings->asked >> p & 1)) continue;
        float gain = plain, spread = 0, total = tally_sum(all.parts), present = 0;
        for (int v = 0; v < 16; v++) {
            float size = tally_sum(table[p][v].parts);
            if (size > 0.5f) gain -= tally_bits(&table[p][v], CHANCE_PRICE), spread -= size * log2_of(size / total), present++;
        }
        if (present > 1) promise[p] = gain > 0 ? gain / (1 + 0.5f * settings->caution * spread / total) : gain;
    }
    /* A question that nearly pays is tried too: its children may make up for it, or it is pruned. */
    Split best = {.score = settings->toll * m->rows / step * 0.5f - settings->price * NEARLY_BITS};
    for (int round = settings->nodes == GROUPED ? FINALISTS : PREDICTORS; round--;) {
        int p = 0;
        for (int other = 1; other < PREDICTORS; other++) p = promise[other] > promise[p] ? other : p;
        if (promise[p] == -INFINITY) break;
        promise[p] = -INFINITY;
        if (settings->nodes == BINARY) try_comparisons(&best, settings, p, table[p], whole);
        else try_groups(&best, settings, p, table[p], whole);
    }
    return best;
}
