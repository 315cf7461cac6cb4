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
        uint32_t count, capacity
        Node *nodes
    Node *allocate_nodes(size_t count)
    int read_tree(CForest *, uint32_t number, const uint8_t *, size_t)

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
    """The trees of one model. Raises ValueError if they are malformed."""

    cdef CForest forest
    cdef bint portable

    def __cinit__(self, uint32_t layout, uint32_t nodes, list trees, bint portable=False):
        if layout >= LAYOUTS or len(trees) != TREES[layout]:
            raise ValueError("unknown layout")
        if not 0 < nodes <= MAX_NODES:
            raise ValueError("impossible node count")
        self.portable = portable
        self.forest.layout = layout
        self.forest.capacity = nodes
        self.forest.nodes = allocate_nodes(nodes)
        if not self.forest.nodes:
            raise MemoryError
        cdef bytes tree
        cdef const uint8_t *data
        cdef size_t size
        cdef uint32_t number
        cdef int sound
        for number, tree in enumerate(trees):
            data, size = tree, len(tree)
            with nogil:
                sound = read_tree(&self.forest, number, data, size)
            if not sound:
                raise ValueError("bad tree")
        if self.forest.count != nodes:
            raise ValueError("wrong node count")

    def __dealloc__(self):
        free(self.forest.nodes)

    @property
    def memory(self):
        return self.forest.count * NODE_SIZE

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
