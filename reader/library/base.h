/* What every part of the library uses: the host, memory from it, and the cause of a failure. */
#pragma once
#include "../../compressors/support/portable.h"
#include "../tncfs.h"

#define TRY(call)                      \
    do {                               \
        const int error_ = (call);     \
        if (error_ < 0) return error_; \
    } while (0)

typedef struct {
    struct tncfs_host host;
    const char *cause;
    char words[160]; /* For a cause that is put together. */
} Base;

static inline int damage(Base *base, const char *cause) { return base->cause = cause, TNCFS_EIO; }
static inline int unsupported(Base *base, const char *cause) { return base->cause = cause, TNCFS_ENOTSUP; }

/* Three texts as one, which lasts until the next call. */
const char *tncfs_phrase(Base *base, const char *first, const char *second, const char *third);

/* Allocations that end together. A pool starts as zeros. */
typedef struct {
    struct Lot *last;
} Pool;

/* Starts at a cache line and is not cleared, or NULL. */
void *tncfs_take(Base *base, Pool *pool, size_t size);
void tncfs_drain(Base *base, Pool *pool);

static inline size_t text_length(const char *text) {
    const volatile char *end = text; /* Or the compiler calls strlen, which a boot loader need not have. */
    while (*end) end++;
    return end - text;
}

static inline uint64_t take_u64(Cursor *cursor) {
    const uint64_t low = take_number(cursor, 4);
    return low | (uint64_t)take_number(cursor, 4) << 32;
}

/* An unsigned LEB128 number. One that is above `most` breaks the cursor, and gives 0. */
uint64_t tncfs_take_var(Cursor *cursor, uint64_t most);

static inline uint64_t unfold(uint64_t number) { return number >> 1 ^ -(number & 1); }
static inline uint64_t take_var64(Cursor *cursor) { return tncfs_take_var(cursor, UINT64_MAX); }
static inline uint32_t take_var32(Cursor *cursor) { return tncfs_take_var(cursor, UINT32_MAX); }
