/* Grows a tree from the top, and prunes it on the way back by minimum description length: a subtree
 * stays only if it and its rows take fewer bits than one leaf and the same rows.
 */
#pragma once
#include "split.h"
#include "treecode.h"

enum { SCRATCH_ROWS = 1 << 15 };
static const float SMALLEST_SPLIT = 70; /* Bits. A node with two leaves takes about as many. */

typedef struct {
    Table table;
    Row scratch[SCRATCH_ROWS];
    Settings settings;
    uint32_t count; /* Of drafts, which are in preorder. Growth stops when they run out. */
    Draft drafts[MAX_NODES];
} Grower;

typedef float Grow(Grower *, Row *rows, size_t count, uint32_t depth, uint32_t owed);

/* Sorts the rows by child. `ends` gets the end of each child's rows. */
INLINE void partition(Grower *g, Row *rows, size_t count, const Split *split, size_t *ends) {
    size_t next[16], sizes[16] = {0}, end = 0;
#define CHILD(row) group_of(split->groups, row_value(row, split->predictor))
    for (size_t i = 0; i < count; i++) sizes[CHILD(rows + i)]++;
    for (int child = 0; child < 16; child++) next[child] = end, ends[child] = end += sizes[child];
    if (count <= SCRATCH_ROWS) {
        memcpy(g->scratch, rows, count * sizeof *rows);
        for (size_t i = 0; i < count; i++) rows[next[CHILD(g->scratch + i)]++] = g->scratch[i];
        return;
    }
    /* In place: each swap settles one row. Sweeping, and not chasing cycles, keeps the swaps independent. */
    for (int unsettled = 1; unsettled;) {
        unsettled = 0;
        for (int child = 0; child < 16; child++) {
            for (size_t i = next[child]; i < ends[child]; i++) {
                Row row = rows[i], *home = rows + next[CHILD(rows + i)]++;
                rows[i] = *home, *home = row;
            }
            unsettled |= next[child] < ends[child];
        }
    }
#undef CHILD
}

/* Appends the subtree for these rows, and gives its cost. `owed` drafts are kept for later siblings. */
INLINE float grow_with(Grower *g, Row *rows, size_t count, uint32_t depth, uint32_t owed, Grow grow) {
    const Settings *settings = &g->settings;
    uint32_t index = g->count++;
    Mixture mixture;
    fit_mixture(&mixture, rows, count, settings->boostable, settings->price);
    float as_leaf = draft_leaf(g->drafts + index, &mixture, settings->price);
    int no_room = depth == MAX_DEPTH || g->count + owed + 16 > sizeof g->drafts / sizeof(Draft);
    if (no_room || as_leaf < settings->price * SMALLEST_SPLIT) return as_leaf;
    Split split = choose_split(g->table, settings, &mixture, rows, count);
    if (!split.groups) return as_leaf;

    size_t ends[16], start = 0;
    uint32_t children = child_count(split.groups);
    partition(g, rows, count, &split, ends);
    float as_node = settings->price * (settings->nodes == GROUPED ? NODE_BITS + 2 * children : NODE_BITS / 2);
    as_node += settings->toll * count;
    for (uint32_t i = 0; i < children && as_node < as_leaf; start = ends[i++])
        as_node += grow(g, rows + start, ends[i] - start, depth + 1, owed + children - 1 - i);
    if (as_leaf <= as_node) {
        g->count = index + 1;
        return as_leaf;
    }
    g->drafts[index] = (Draft){.groups = split.groups, .predictor = split.predictor};
    return as_node;
}

FAST_PATH static float grow_fast(Grower *g, Row *rows, size_t count, uint32_t depth, uint32_t owed) {
    return grow_with(g, rows, count, depth, owed, grow_fast);
}

static float grow_portable(Grower *g, Row *rows, size_t count, uint32_t depth, uint32_t owed) {
    return grow_with(g, rows, count, depth, owed, grow_portable);
}

/* Fills g->drafts, and reorders the rows. */
static void grow_tree(Grower *g, Row *rows, size_t count, int portable) {
    g->count = !count, g->drafts[0] = (Draft){0};
    if (count) (HAS_FAST_PATH && !portable ? grow_fast : grow_portable)(g, rows, count, 0, 0);
}
