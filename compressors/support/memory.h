/* Memory for a loaded model, where there is an operating system. */
#pragma once
#include <stdlib.h>
#include <sys/mman.h>

/* Starts at a cache line, and free() releases it. Lookups land all over a model, and huge pages spare them
 * most of their TLB misses. */
static inline void *allocate_lines(size_t size) {
    const size_t huge = 2 << 20, rounded = (size + huge - 1) & -huge;
    const int large = size > huge * 3 / 4;
    void *memory;
    if (posix_memalign(&memory, large ? huge : 64, large ? rounded : size)) return NULL;
#ifdef MADV_HUGEPAGE
    if (large) madvise(memory, rounded, MADV_HUGEPAGE);
#endif
    return memory;
}
