#include "coder.h"

#define ZLIB_CONST
#include <zlib.h>

enum { WINDOW_BITS = 13, HEAP = 48 << 10 }; /* zlib's state, and the largest window that a build of it may want */

typedef struct {
    z_stream *started;
    z_stream stream;
    size_t used;
    uint64_t heap[HEAP / 8];
} Scratch;

static size_t scratch_size(void) { return sizeof(Scratch); }

static void *take(void *opaque, unsigned count, unsigned size) {
    Scratch *scratch = opaque;
    const size_t words = ((size_t)count * size + 7) / 8;
    if (words > HEAP / 8 - scratch->used) return NULL;
    scratch->used += words;
    return scratch->heap + scratch->used - words;
}

static void keep(void *opaque, void *memory) { (void)opaque, (void)memory; }

static int load(Loading *loading) { return (void)loading, 0; }

static int decode(const void *state, void *memory, const Task *tasks, size_t count) {
    (void)state;
    Scratch *scratch = memory;
    z_stream *stream = &scratch->stream;
    if (!scratch->started) {
        *stream = (z_stream){.zalloc = take, .zfree = keep, .opaque = scratch}, scratch->used = 0;
        if (inflateInit2(stream, -WINDOW_BITS) != Z_OK) return 0;
        scratch->started = stream;
    }
    for (const Task *task = tasks; task < tasks + count; task++) {
        inflateReset(stream);
        stream->next_in = task->payload, stream->avail_in = task->payload_size;
        stream->next_out = task->block, stream->avail_out = task->length;
        if (inflate(stream, Z_FINISH) != Z_STREAM_END || stream->avail_out) return 0;
    }
    return 1;
}

const Coder tncfs_zlib = {1, "zlib", scratch_size, load, decode};
