/* A loaded model: decision trees laid out for walking, with a distribution in each leaf.
 *
 * A leaf is a mixture: a fixed distribution, plus a boost for whatever token each of a few predictors
 * holds now. So "the same register as last time" is one leaf, and not sixteen.
 */
#pragma once
#include "range.h"
#include "steps.h"

enum { BOOSTS = 3, SHARES = 16 + BOOSTS, TOTAL = (1 << PROBABILITY_BITS) - 1 };
enum { MAX_DEPTH = 48, MAX_NODES = 229376, MAX_LEVEL = 4095 };

/* A node as it is trained and stored. */
typedef struct {
    uint64_t groups;         /* Nibble v is the child for value v. Zero in a leaf. */
    uint8_t predictor;
    uint8_t boosts;          /* How many of `boosted` count. */
    uint8_t boosted[BOOSTS];
    uint16_t levels[SHARES]; /* The root of how often each token and each boost was needed. */
} Draft;

/* Every node is one cache line. A link to it is its byte offset, with its predictor in the low bits, so
 * that a step down the tree is two loads. */
typedef uint32_t Link;
enum { NODE_SIZE = 64, IS_LEAF = 32 };

typedef struct {
    Link self;           /* A leaf asks about TOKEN, which is 0, and leads to itself: walks may overrun. */
    uint16_t boost[BOOSTS];
    uint8_t boosted[BOOSTS];
    uint16_t bounds[17]; /* Cumulative from 0, before the boosts. */
} Leaf;

typedef union {
    Link children[16];
    Leaf leaf;
} Node;

typedef struct {
    int layout;
    Link roots[MAX_TREES];
    Node *nodes;
    const Dictionary *dictionary; /* NULL in a model of version 1. */
} Forest;

INLINE uint32_t group_of(uint64_t groups, uint32_t value) { return groups >> 4 * value & 15; }

INLINE uint32_t child_count(uint64_t groups) {
    uint32_t last = 0;
    for (; groups; groups >>= 4)
        if ((groups & 15) > last) last = groups & 15;
    return last + 1;
}

/* Rounding errors in the root of a count cost the same at any size, so levels are squared. */
INLINE uint32_t level_weight(uint32_t level) { return level ? 16 * level * level : 1; }

/* Exact for numbers below 2^52. 32-bit ARM divides doubles in one instruction, and these in hundreds. */
INLINE uint64_t quotient(uint64_t dividend, uint64_t divisor) {
#if defined(__arm__) && __ARM_FP & 8
    const double result = (double)dividend / ((uint32_t)(divisor >> 32) * 0x1p32 + (uint32_t)divisor);
    const uint32_t high = result * 0x1p-32;
    return (uint64_t)high << 32 | (uint32_t)(result - high * 0x1p32);
#else
    return dividend / divisor;
#endif
}

static void leaf_from_draft(Leaf *leaf, const Draft *draft) {
    uint32_t widths[SHARES], shares = 16 + draft->boosts, left = TOTAL, largest = 0, most = 0;
    uint64_t sum = 0;
    for (uint32_t i = 0; i < shares; i++) {
        sum += widths[i] = level_weight(draft->levels[i]);
        if (widths[i] > most) most = widths[i], largest = i;
    }
    const uint64_t scale = quotient((uint64_t)(TOTAL - SHARES) << 32, sum);
    for (uint32_t i = 0; i < shares; i++) left -= widths[i] = 1 + (widths[i] * scale >> 32);
    widths[largest] += left;
    leaf->bounds[0] = 0;
    for (uint32_t i = 0; i < 16; i++) leaf->bounds[i + 1] = leaf->bounds[i] + widths[i];
    for (uint32_t i = 0; i < BOOSTS; i++) {
        leaf->boost[i] = i < draft->boosts ? widths[16 + i] : 0;
        leaf->boosted[i] = i < draft->boosts ? draft->boosted[i] : 0;
    }
}

/* The part of the range that a leaf gives to a token. */
INLINE void leaf_interval(const Leaf *leaf, const uint8_t *values, uint32_t token, uint32_t *start, uint32_t *width) {
    *start = leaf->bounds[token], *width = leaf->bounds[token + 1] - *start;
    for (int i = 0; i < BOOSTS; i++) {
        uint32_t favourite = values[leaf->boosted[i]];
        *start += leaf->boost[i] & -(uint32_t)(favourite < token);
        *width += leaf->boost[i] & -(uint32_t)(favourite == token);
    }
}

/* Where an address fits in a link it takes the offset's place, which saves each step an addition. */
INLINE uintptr_t link_base(const Node *nodes) { return sizeof(Link) >= sizeof nodes ? 0 : (uintptr_t)nodes; }
INLINE Link link_to(const Node *nodes, const Node *node) { return (uintptr_t)node - link_base(nodes); }
INLINE const Node *node_at(const Node *nodes, Link link) { return (const Node *)(link_base(nodes) + (link & -NODE_SIZE)); }
