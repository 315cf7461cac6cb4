/* A stored model: a version, a layout, the size and node count of each tree, then the trees (treecode.h).
 * Version 2 has one more tree, for shortcuts, and ends with the pieces of its dictionary.
 */
#pragma once
#include "stream.h"
#include "treecode.h"

typedef struct {
    const uint8_t *stream;
    uint32_t size;
    uint32_t first, count; /* Its share of the forest's nodes. */
} StoredTree;

typedef struct {
    int layout, has_dictionary;
    uint32_t nodes, tree_count;
    StoredTree trees[MAX_TREES];
    uint32_t pieces, units;
    Cursor first_piece;
} StoredForest;

/* All of the next piece's job but where its block goes. */
static Job take_piece(Cursor *cursor) {
    Job job = {0};
    job.offset = take_number(cursor, 4), job.size = take_number(cursor, 2), job.stream_size = take_number(cursor, 2);
    job.stream = take_bytes(cursor, job.stream_size);
    return job;
}

static const char *parse_pieces(StoredForest *stored, Cursor *cursor) {
    stored->pieces = take_number(cursor, 2), stored->units = take_number(cursor, 4), stored->first_piece = *cursor;
    if (stored->pieces > MAX_PIECES || stored->units > most_units(stored->layout)) return "its dictionary is too large";
    for (uint32_t i = 0; i < stored->pieces; i++)
        if (take_piece(cursor).size - 1 >= BLOCK && !cursor->broken) return "a piece's length is impossible";
    return NULL;
}

/* Finds the parts of an untrusted model. Gives NULL, or what is wrong with it. */
static const char *parse_forest(StoredForest *stored, const uint8_t *model, size_t size) {
    Cursor cursor = {model, size, 0};
    uint32_t version = take_number(&cursor, 1), layout = take_number(&cursor, 1);
    if (cursor.broken) return CUT_SHORT;
    if (version != 1 && version != 2) return UNKNOWN_VERSION;
    if (layout >= LAYOUTS) return "its layout is unknown; upgrade tncfs";
    stored->layout = layout, stored->has_dictionary = version == 2, stored->nodes = stored->pieces = stored->units = 0;
    stored->tree_count = count_trees(layout, stored->has_dictionary);
    Cursor entries = {take_bytes(&cursor, 8 * stored->tree_count), 8 * stored->tree_count, 0};
    for (StoredTree *tree = stored->trees; tree < stored->trees + stored->tree_count && !cursor.broken; tree++) {
        tree->size = take_number(&entries, 4), tree->count = take_number(&entries, 4);
        if (!tree->count || tree->count > MAX_NODES - stored->nodes) return "a node count is impossible";
        tree->stream = take_bytes(&cursor, tree->size);
        tree->first = stored->nodes, stored->nodes += tree->count;
    }
    const char *fault = stored->has_dictionary ? parse_pieces(stored, &cursor) : NULL;
    return fault ? fault : cursor.broken ? CUT_SHORT : cursor.left ? WRONG_SIZE : NULL;
}

/* The memory that the model takes when it is loaded: its nodes, then its dictionary. */
INLINE size_t forest_memory(const StoredForest *stored) {
    return stored->nodes * sizeof(Node) + (stored->has_dictionary ? dictionary_memory(stored->layout, stored->pieces, stored->units) : 0);
}

/* Fills in one tree of a forest whose `nodes` has forest_memory bytes. Trees may load side by side.
 * Gives 0 if the tree is malformed. */
static int load_tree(Forest *forest, const StoredForest *stored, uint32_t position) {
    const StoredTree *tree = stored->trees + position;
    return read_tree(forest, tree_number(stored->layout, position), tree->stream, tree->size, tree->first, tree->count);
}

/* After the trees. Decodes `abreast` pieces at a time, a power of two up to GENERATION, with the scratch for
 * so many blocks and as many times BLOCK + PADDING bytes at `blocks`. Gives 0 if the dictionary is malformed. */
static int load_dictionary(Forest *forest, const StoredForest *stored, void *scratch, uint8_t *blocks, uint32_t abreast, int portable) {
    if (!stored->has_dictionary) return 1;
    Dictionary *d = dictionary_start(forest->nodes + stored->nodes, stored->layout, stored->pieces, stored->units);
    Cursor cursor = stored->first_piece;
    Job jobs[GENERATION];
    forest->dictionary = d;
    while (d->count < stored->pieces) {
        const uint32_t count = at_most(abreast, stored->pieces - d->count);
        for (uint32_t i = 0; i < count; i++) jobs[i] = take_piece(&cursor), jobs[i].block = blocks + i * (BLOCK + PADDING);
        decode_streams(forest, scratch, jobs, count, portable);
        for (const Job *job = jobs; job < jobs + count; job++) {
            memset(job->block + job->size, 0, PADDING);
            if (!dictionary_add(d, stored->layout, &((Lane *)scratch)->context.scanner, job->block, job->size, job->offset)) return 0;
        }
    }
    return dictionary_finish(d);
}
