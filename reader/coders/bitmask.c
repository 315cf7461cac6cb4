#include "../../compressors/bitmask/load.h"
#include "coder.h"

static size_t scratch_size(void) { return 0; }

static int load(Loading *loading) {
    TRY(unpack_model(loading, &loading->passing, BM_MAX_MODEL));
    loading->state = tncfs_take(loading->base, loading->lasting, sizeof(bm_model));
    return loading->state ? refuse_model(loading, bm_load(loading->state, loading->data, loading->size)) : TNCFS_ENOMEM;
}

static int decode(const void *state, void *scratch, const Task *tasks, size_t count) {
    (void)scratch;
    const bm_model *model = state;
    for (const Task *task = tasks; task < tasks + count; task++)
        if (!bm_decode(&model->decoder, task->payload, task->payload_size, task->offset / 4, task->block, task->length, 0))
            return 0;
    return 1;
}

const Coder tncfs_bitmask = {4, "bitmask", scratch_size, load, decode};
