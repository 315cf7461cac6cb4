/* A stored model: a version, a layout, the size and node count of each tree, then the trees (treecode.h). */
#pragma once
#include "treecode.h"

typedef struct {
    const uint8_t *stream;
    uint32_t size;
    uint32_t first, count; /* Its share of the forest's nodes. */
} StoredTree;

typedef struct {
    int layout;
    uint32_t nodes;
    StoredTree trees[MAX_TREES];
} StoredForest;

/* Finds the trees of an untrusted model. Gives NULL, or what is wrong with it. */
static const char *parse_forest(StoredForest *stored, const uint8_t *model, size_t size) {
    Cursor cursor = {model, size, 0};
    uint32_t version = take_number(&cursor, 1), layout = take_number(&cursor, 1);
    if (cursor.broken) return CUT_SHORT;
    if (version != 1) return UNKNOWN_VERSION;
    if (layout >= LAYOUTS) return "its layout is unknown; upgrade tncfs";
    stored->layout = layout, stored->nodes = 0;
    Cursor entries = {take_bytes(&cursor, 8 * TREES[layout]), 8 * TREES[layout], 0};
    for (StoredTree *tree = stored->trees; tree < stored->trees + TREES[layout] && !cursor.broken; tree++) {
        tree->size = take_number(&entries, 4), tree->count = take_number(&entries, 4);
        if (!tree->count || tree->count > MAX_NODES - stored->nodes) return "a node count is impossible";
        tree->stream = take_bytes(&cursor, tree->size);
        tree->first = stored->nodes, stored->nodes += tree->count;
    }
    return cursor.broken ? CUT_SHORT : cursor.left ? WRONG_SIZE : NULL;
}

/* Fills in one tree of a forest that has room for `stored->nodes`. Trees may load side by side.
 * Gives 0 if the tree is malformed. */
static int load_tree(Forest *forest, const StoredForest *stored, uint32_t number) {
    const StoredTree *tree = stored->trees + number;
    return read_tree(forest, number, tree->stream, tree->size, tree->first, tree->count);
}
