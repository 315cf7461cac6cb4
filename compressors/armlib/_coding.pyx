# cython: boundscheck=False, wraparound=False
"""Loads ARMlib's trees and codes blocks with them, without the GIL."""

from cpython.bytes cimport PyBytes_AS_STRING, PyBytes_FromStringAndSize
from libc.stdint cimport uint8_t, uint32_t
from libc.stdlib cimport calloc, free, malloc


cdef extern from "treecode.h" nogil:
    enum: BLOCK, LAYOUTS, MAX_NODES, NODE_SIZE
    const uint8_t TREES[]
    ctypedef struct Node:
        pass
    ctypedef struct CForest "Forest":
        int layout
        Node *nodes
    Node *allocate_nodes(size_t count)
    int read_tree(CForest *, uint32_t number, const uint8_t *, size_t, uint32_t first, uint32_t count)

cdef extern from "stream.h" nogil:
    ctypedef struct Reader:
        pass
    ctypedef struct Job:
        const uint8_t *stream
        size_t stream_size
        uint8_t *block
        uint32_t size, offset
    void reader_start(Reader *, const uint8_t *, uint32_t size, uint32_t offset)
    long encode_block(const CForest *, Reader *, uint8_t *, size_t limit, int portable)
    int decode_blocks(const CForest *, const Job *, size_t count, int portable)

TREE_COUNTS = tuple([TREES[layout] for layout in range(LAYOUTS)])
NODE_LIMIT = MAX_NODES


cdef class Forest:
    """The trees of one model, each as (stored bytes, nodes). Raises ValueError if they are malformed.

    `share(work, items, least)` may read runs of them side by side.
    """

    cdef CForest forest
    cdef bint portable
    cdef readonly size_t nodes, memory

    def __cinit__(self, uint32_t layout, list trees, share, bint portable=False):
        if layout >= LAYOUTS or len(trees) != TREES[layout]:
            raise ValueError("unknown layout")
        places = []
        for data, count in trees:
            if not 0 < count <= MAX_NODES - self.nodes:
                raise ValueError("impossible node count")
            places.append((len(places), data, self.nodes, count))
            self.nodes += count
        self.portable, self.memory = portable, self.nodes * NODE_SIZE
        self.forest.layout = layout
        self.forest.nodes = allocate_nodes(self.nodes)
        if not self.forest.nodes:
            raise MemoryError
        # Each half gets every other tree by size, so that both take about equally long.
        places.sort(key=lambda place: place[3])
        share(lambda run: self.read(run), places[::2] + places[1::2], 1 if self.nodes > 10000 else len(places))

    cdef read(self, places):
        cdef bytes tree
        cdef const uint8_t *data
        cdef size_t size
        cdef uint32_t number, first, count
        cdef int sound
        for number, tree, first, count in places:
            data, size = tree, len(tree)
            with nogil:
                sound = read_tree(&self.forest, number, data, size, first, count)
            if not sound:
                raise ValueError("bad tree")

    def __dealloc__(self):
        free(self.forest.nodes)

    def encode(self, blocks, offsets, limits):
        cdef list sources = [bytes(block) for block in blocks]
        cdef Py_ssize_t i, count = len(sources)
        cdef Job *jobs = <Job *>calloc(count + 1, sizeof(Job))
        cdef long *sizes = <long *>calloc(count + 1, sizeof(long))
        cdef uint8_t *out = <uint8_t *>malloc(count * 4 * BLOCK + 1)
        cdef Reader *reader = <Reader *>malloc(sizeof(Reader))
        try:
            if not (jobs and sizes and out and reader):
                raise MemoryError
            for i in range(count):
                if len(sources[i]) > BLOCK:
                    raise ValueError("the block is too long")
                jobs[i].block = <uint8_t *>PyBytes_AS_STRING(sources[i])
                jobs[i].size = len(sources[i])
                jobs[i].offset = offsets[i] & 0xFFFFFFFF
                sizes[i] = max(-1, min(limits[i], 4 * BLOCK))
            with nogil:
                for i in range(count):
                    if sizes[i] >= 0:
                        reader_start(reader, jobs[i].block, jobs[i].size, jobs[i].offset)
                        sizes[i] = encode_block(&self.forest, reader, out + i * 4 * BLOCK, sizes[i], self.portable)
            return [out[i * 4 * BLOCK : i * 4 * BLOCK + sizes[i]] if sizes[i] >= 0 else None for i in range(count)]
        finally:
            free(jobs)
            free(sizes)
            free(out)
            free(reader)

    def decode(self, payloads, lengths, offsets):
        cdef list streams = [bytes(payload) for payload in payloads], blocks = []
        cdef Py_ssize_t i, count = 0
        cdef int done
        cdef Job *jobs = <Job *>calloc(len(streams) + 1, sizeof(Job))
        if not jobs:
            raise MemoryError
        try:
            for i in range(len(streams)):
                length = lengths[i]
                if not 0 <= length <= BLOCK:
                    raise ValueError("impossible block length")
                blocks.append(PyBytes_FromStringAndSize(NULL, length))
                if length:
                    jobs[count].stream = <const uint8_t *>PyBytes_AS_STRING(streams[i])
                    jobs[count].stream_size = len(streams[i])
                    jobs[count].block = <uint8_t *>PyBytes_AS_STRING(blocks[i])
                    jobs[count].size = length
                    jobs[count].offset = offsets[i] & 0xFFFFFFFF
                    count += 1
            with nogil:
                done = decode_blocks(&self.forest, jobs, count, self.portable)
            if not done:
                raise MemoryError
            return blocks
        finally:
            free(jobs)
