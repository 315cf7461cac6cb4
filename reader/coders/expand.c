/* LZMA2, which models are stored under. */
#include "coder.h"

#ifdef TNCFS_WITHOUT_LZMA

int tncfs_expand(Loading *loading, Pool *pool, size_t size) {
    (void)pool, (void)size;
    Base *base = loading->base;
    return unsupported(base, tncfs_phrase(base, loading->coder, "'s model needs lzma, ", "which this build leaves out"));
}

#else
#define LZMA_MANUAL_HEADERS
#include <lzma.h>

typedef struct {
    Base *base;
    Pool pool;
} Source;

static void *take(void *opaque, size_t count, size_t size) {
    Source *source = opaque;
    return tncfs_take(source->base, &source->pool, count * size);
}

static void keep(void *opaque, void *memory) { (void)opaque, (void)memory; }

int tncfs_expand(Loading *loading, Pool *pool, size_t size) {
    Source source = {loading->base, {0}};
    const lzma_allocator allocator = {take, keep, &source};
    lzma_options_lzma options = {.dict_size = size > LZMA_DICT_SIZE_MIN ? size : LZMA_DICT_SIZE_MIN};
    const lzma_filter filters[] = {{LZMA_FILTER_LZMA2, &options}, {LZMA_VLI_UNKNOWN, NULL}};
    uint8_t *content = tncfs_take(loading->base, pool, size);
    if (!content) return TNCFS_ENOMEM;
    size_t read = 0, written = 0;
    const lzma_ret result =
        lzma_raw_buffer_decode(filters, &allocator, loading->data, &read, loading->size, content, &written, size);
    tncfs_drain(loading->base, &source.pool);
    if (result == LZMA_MEM_ERROR) return TNCFS_ENOMEM;
    if (result != LZMA_OK || read != loading->size || written != size) return refuse_model(loading, "it does not unpack");
    loading->data = content, loading->size = size;
    return 0;
}
#endif
