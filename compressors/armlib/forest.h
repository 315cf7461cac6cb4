/* A loaded model: decision trees laid out for walking, with a distribution in each leaf.
 *
 * A leaf is a mixture: a fixed distribution, plus a boost for whatever token each of a few predictors
 * holds now. So "the same register as last time" is one leaf, and not sixteen.
 */
#pragma once
#include "predictors.h"
#include "range.h"

#ifndef BOOSTS
#define BOOSTS 3
#endif
enum { SHARES = 16 + BOOSTS, TOTAL = (1 << PROBABILITY_BITS) - 1 };
enum { MAX_DEPTH = 48, MAX_NODES = 360000, MAX_LEAVES = 220000, MAX_LEVEL = 4095 };

/* A node as it is trained and stored. */
typedef struct {
    uint64_t groups;         /* Nibble v is the child for value v. Zero in a leaf. */
    uint8_t predictor;
    uint8_t boosts;          /* How many of `boosted` count. */
    uint8_t boosted[BOOSTS];
    uint16_t levels[SHARES]; /* The root of how often each token and each boost was needed. */
} Draft;

typedef struct {
    uint64_t groups;
    uint32_t first;     /* The first child's byte offset. A leaf is its own child, so walks can overrun. */
    uint32_t predictor : 8, leaf : 24;
} Node;

typedef struct {
    uint16_t ends[16]; /* Cumulative, before the boosts. */
    uint16_t boost[BOOSTS];
    uint8_t boosted[BOOSTS];
} Leaf;

typedef struct {
    int layout;
    uint32_t node_count, leaf_count, node_capacity, leaf_capacity;
    Node *nodes; /* The roots come first. */
    Leaf *leaves;
} Forest;

INLINE uint32_t group_of(uint64_t groups, uint32_t value) { return groups >> 4 * value & 15; }

INLINE uint32_t child_count(uint64_t groups) {
    uint32_t last = 0;
    for (int value = 0; value < 16; value++)
        if (group_of(groups, value) > last) last = group_of(groups, value);
    return last + 1;
}

/* Rounding errors in the root of a count cost the same at any size, so levels are squared. */
INLINE uint32_t level_weight(uint32_t level) { return level ? 16 * level * level : 1; }

static void leaf_from_draft(Leaf *leaf, const Draft *draft) {
    uint32_t widths[SHARES] = {0}, shares = 16 + draft->boosts, left = TOTAL, largest = 0;
    uint64_t sum = 0;
    for (uint32_t i = 0; i < shares; i++) sum += level_weight(draft->levels[i]);
    uint64_t scale = ((uint64_t)(TOTAL - SHARES) << 32) / sum;
    for (uint32_t i = 0; i < shares; i++) {
        left -= widths[i] = 1 + (level_weight(draft->levels[i]) * scale >> 32);
        if (draft->levels[i] > draft->levels[largest]) largest = i;
    }
    widths[largest] += left;
    for (uint32_t i = 0, end = 0; i < 16; i++) leaf->ends[i] = end += widths[i];
    for (uint32_t i = 0; i < BOOSTS; i++) {
        leaf->boost[i] = widths[16 + i];
        leaf->boosted[i] = i < draft->boosts ? draft->boosted[i] : 0;
    }
}

/* The part of the range that a leaf gives to a token. */
INLINE void leaf_interval(const Leaf *leaf, const uint8_t *values, uint32_t token, uint32_t *start, uint32_t *width) {
    *start = leaf->ends[(token - 1) & 15] & -(uint32_t)(token != 0);
    *width = leaf->ends[token] - *start;
    for (int i = 0; i < BOOSTS; i++) {
        uint32_t favourite = values[leaf->boosted[i]];
        *start += leaf->boost[i] & -(uint32_t)(favourite < token);
        *width += leaf->boost[i] & -(uint32_t)(favourite == token);
    }
}

/* Walks `count` trees side by side, so that the cache misses of one overlap with those of the others.
 * `at` holds the roots' byte offsets, then the leaf nodes'. */
INLINE void walk(const Forest *forest, const uint8_t (*values)[PREDICTORS], uint32_t *at, int count) {
    const char *nodes = (const char *)forest->nodes;
    uint64_t moved;
    do {
        moved = 0;
        for (int i = 0; i < count; i++) {
            const Node *node = (const Node *)(nodes + at[i]);
            at[i] = node->first + sizeof(Node) * group_of(node->groups, values[i][node->predictor]);
            moved |= node->groups;
        }
    } while (moved);
}

INLINE const Leaf *leaf_at(const Forest *forest, uint32_t at) {
    return forest->leaves + forest->nodes[at / sizeof(Node)].leaf;
}
