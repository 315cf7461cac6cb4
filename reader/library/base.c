#include "base.h"

enum { LINE = 64 };

/* Lies just before the memory that was taken. */
struct Lot {
    struct Lot *before;
    void *whole;
};

void *tncfs_take(Base *base, Pool *pool, size_t size) {
    const size_t extra = sizeof(struct Lot) + LINE - 1;
    char *whole = size <= SIZE_MAX - extra ? base->host.allocate(base->host.context, size + extra) : NULL;
    if (!whole) return NULL;
    struct Lot *memory = (void *)(whole + extra - (uintptr_t)(whole + extra) % LINE);
    memory[-1] = (struct Lot){pool->last, whole};
    pool->last = memory - 1;
    return memory;
}

void tncfs_drain(Base *base, Pool *pool) {
    while (pool->last) {
        const struct Lot lot = *pool->last;
        pool->last = lot.before;
        base->host.release(base->host.context, lot.whole);
    }
}

const char *tncfs_phrase(Base *base, const char *first, const char *second, const char *third) {
    const char *const parts[] = {first, second, third};
    size_t at = 0;
    for (int i = 0; i < 3; i++)
        for (const char *text = parts[i]; *text && at < sizeof base->words - 1;) base->words[at++] = *text++;
    base->words[at] = 0;
    return base->words;
}

uint64_t tncfs_take_var(Cursor *cursor, uint64_t most) {
    uint64_t number = 0;
    for (int shift = 0; shift < 64 && cursor->left; shift += 7) {
        const uint32_t byte = take_number(cursor, 1);
        if (shift == 63 && byte > 1) break;
        number |= (uint64_t)(byte & 127) << shift;
        if (number > most) break;
        if (byte < 128) return number;
    }
    take_bytes(cursor, SIZE_MAX);
    return 0;
}
