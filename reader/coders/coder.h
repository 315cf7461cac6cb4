/* What the library asks of a coder. The decoders themselves are in compressors/, where Python uses them too. */
#pragma once
#include "../library/base.h"

/* ARMlib decodes many blocks side by side where there are the registers for it. */
enum { MOST_JOBS = sizeof(void *) >= 8 ? 16 : 1 };

/* A model that is being loaded. */
typedef struct {
    Base *base;
    const char *coder;
    const uint8_t *data;
    size_t size;
    Pool *lasting, passing; /* For what decoding needs, and for what only loading does. */
    void *scratch;
    void *state; /* The result. */
} Loading;

typedef struct {
    const uint8_t *payload;
    uint8_t *block;
    uint32_t payload_size, length;
    uint64_t offset; /* Of the block in its file. */
} Task;

typedef struct {
    uint32_t id;
    const char *name;
    /* One thread's working memory. It lasts, and its first word starts as NULL. */
    size_t (*scratch_size)(void);
    int (*load)(Loading *loading);
    /* For up to MOST_JOBS blocks, none of them empty. Gives 0 if a payload is malformed. */
    int (*decode)(const void *state, void *scratch, const Task *tasks, size_t count);
} Coder;

extern const Coder tncfs_zlib, tncfs_zstd, tncfs_armlib, tncfs_bitmask, tncfs_xml, tncfs_bytecode;

/* Gives 0 for a `fault` of NULL. */
static inline int refuse_model(Loading *loading, const char *fault) {
    return fault ? damage(loading->base, tncfs_phrase(loading->base, loading->coder, "'s model is malformed: ", fault)) : 0;
}

/* Replaces the model by the `size` bytes that it holds as raw LZMA2, in memory from `pool`. */
int tncfs_expand(Loading *loading, Pool *pool, size_t size);

/* The same for a packed model, which states its size. */
static inline int unpack_model(Loading *loading, Pool *pool, size_t limit) {
    Cursor cursor = {loading->data, loading->size, 0};
    const uint32_t size = take_number(&cursor, 4);
    if (cursor.broken || size > limit) return refuse_model(loading, WRONG_SIZE);
    loading->data = cursor.at, loading->size = cursor.left;
    return tncfs_expand(loading, pool, size);
}
