/* Reads for the mount. Threads decode ahead of a sequential reader, a window of blocks at a time.
 *
 * The kernel's own read-ahead cannot tell a program that pages itself in from one that reads a file through.
 * The first would pay for decoding 32 blocks at each fault, so the mount keeps the kernel's small.
 */
#pragma once
#include "../tncfs.h"

enum { MOST_THREADS = 16 };

typedef struct Ahead Ahead;

/* How many threads pay on this machine. */
int useful_threads(void);

/* NULL for lack of memory. Threads start when they are first needed. */
Ahead *start_ahead(struct tncfs *volume, int threads);
void stop_ahead(Ahead *ahead);

/* Like tncfs_read, for one thread. */
long read_ahead(Ahead *ahead, uint32_t inode, uint64_t offset, char *buffer, size_t size);
