#include "../../compressors/armlib/load.h"
#include "../../compressors/armlib/stream.h"
#include "coder.h"

static size_t most_scratch(void) { return scratch_size(MOST_JOBS); }

static int load(Loading *loading) {
    StoredForest stored;
    TRY(refuse_model(loading, parse_forest(&stored, loading->data, loading->size)));
    Forest *forest = loading->state = tncfs_take(loading->base, loading->lasting, sizeof(Forest));
    Node *nodes = tncfs_take(loading->base, loading->lasting, forest_memory(&stored));
    uint8_t *blocks = tncfs_take(loading->base, &loading->passing, (stored.pieces ? MOST_JOBS : 1) * (BLOCK + PADDING));
    if (!forest || !nodes || !blocks) return TNCFS_ENOMEM;
    *forest = (Forest){.layout = stored.layout, .nodes = nodes};
    for (uint32_t number = 0; number < stored.tree_count; number++)
        if (!load_tree(forest, &stored, number)) return refuse_model(loading, "bad tree");
    return load_dictionary(forest, &stored, loading->scratch, blocks, MOST_JOBS, 0) ? 0 : refuse_model(loading, "bad dictionary");
}

static int decode(const void *forest, void *scratch, const Task *tasks, size_t count) {
    Job jobs[MOST_JOBS];
    for (size_t i = 0; i < count; i++)
        jobs[i] = (Job){tasks[i].payload, tasks[i].payload_size, tasks[i].block, tasks[i].length, (uint32_t)tasks[i].offset};
    decode_blocks(forest, scratch, jobs, count, 0);
    return 1;
}

const Coder tncfs_armlib = {3, "armlib", most_scratch, load, decode};
