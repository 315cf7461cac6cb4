/* Takes many tokens down the trees at once. One walk is a chain of cache misses; several overlap. */
#pragma once
#include "forest.h"

/* A link in the low half. The high half is where the token's predictors lie, counted from `values`. */
typedef uint64_t Walker;
enum { ABREAST = 16 };

INLINE Walker walker(size_t place, Link link) { return (uint64_t)place << 32 | link; }

INLINE Link follow(const Node *nodes, const uint8_t *values, Link link) {
    return node_at(nodes, link)->children[values[link % PREDICTORS]];
}

/* All take a step until the last has arrived. `count` is a constant, so the loop unrolls.
 * Volatile forbids vector loads, which would have to wait for the narrow stores before them. */
INLINE void walk_together(const Node *nodes, const uint8_t *values, const volatile Walker *from, volatile Walker *to, int count) {
    const uint8_t *own[ABREAST];
    Link at[ABREAST], all;
    for (int i = 0; i < count; i++) at[i] = from[i], own[i] = values + (from[i] >> 32);
    do {
        all = IS_LEAF;
#pragma GCC unroll 16
        for (int i = 0; i < count; i++) all &= at[i] = follow(nodes, own[i], at[i]);
    } while (!all);
    for (int i = 0; i < count; i++) to[i] = walker(own[i] - values, at[i]);
}

/* For up to ABREAST walkers. */
static void walk_abreast(const Node *nodes, const uint8_t *values, const Walker *from, Walker *to, size_t count) {
    switch (count) {
#define WALK(lanes) case lanes: walk_together(nodes, values, from, to, lanes); break;
        WALK(1) WALK(2) WALK(3) WALK(4) WALK(5) WALK(6) WALK(7) WALK(8)
        WALK(9) WALK(10) WALK(11) WALK(12) WALK(13) WALK(14) WALK(15) WALK(16)
#undef WALK
    }
}

/* For many: each takes one step and joins the back of the queue while its next node is fetched. The last
 * `slow` ones are left at the queue's front, since on their own they would only wait for memory.
 * The queue has room for count * QUEUE_TURNS walkers. Gives how many are in `arrived`: count - slow. */
enum { QUEUE_TURNS = MAX_DEPTH + 2 };

INLINE size_t walk_in_turn(const Node *nodes, const uint8_t *values, Walker *queue, size_t count, size_t slow, Walker *arrived) {
    Walker *head = queue, *tail = queue + count, *const full = arrived + count - slow;
    while (arrived < full) {
        size_t place = *head >> 32, link = follow(nodes, values + place, *head);
        __builtin_prefetch((const char *)link_base(nodes) + link);
        *tail = *arrived = walker(place, link);
        size_t done = link / IS_LEAF & 1;
        head++, arrived += done, tail += done ^ 1;
    }
    for (size_t i = 0; i < slow; i++) queue[i] = head[i];
    return count - slow;
}
