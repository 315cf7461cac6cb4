# cython: boundscheck=False, wraparound=False
"""Loads ARMlib's trees and codes blocks with them, without the GIL."""

from cpython.bytes cimport PyBytes_AS_STRING, PyBytes_FromStringAndSize
from libc.stdint cimport uint8_t, uint32_t
from libc.stdlib cimport calloc, free, malloc


cdef extern from "../support/memory.h" nogil:
    void *allocate_lines(size_t size)

cdef extern from "load.h" nogil:
    enum: BLOCK, LAYOUTS, MAX_NODES, NODE_SIZE
    const uint8_t TREES[]
    ctypedef struct Node:
        pass
    ctypedef struct CForest "Forest":
        int layout
        Node *nodes
    ctypedef struct StoredTree:
        uint32_t count
    ctypedef struct StoredForest:
        int layout
        uint32_t nodes
        StoredTree *trees
    const char *parse_forest(StoredForest *, const uint8_t *, size_t)
    int load_tree(CForest *, const StoredForest *, uint32_t number)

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
    size_t scratch_size(size_t count)
    void decode_blocks(const CForest *, void *scratch, const Job *, size_t count, int portable)

TREE_COUNTS = tuple([TREES[layout] for layout in range(LAYOUTS)])
NODE_LIMIT = MAX_NODES


cdef class Forest:
    """A stored model, loaded. Raises ValueError if it is malformed.

    `share(work, items, least)` may load runs of its trees side by side.
    """

    cdef CForest forest
    cdef StoredForest stored
    cdef bint portable
    cdef readonly size_t nodes, memory

    def __cinit__(self, bytes model not None, share, bint portable=False):
        cdef const char *fault = parse_forest(&self.stored, model, len(model))
        if fault:
            raise ValueError(fault.decode())
        self.portable, self.nodes, self.memory = portable, self.stored.nodes, self.stored.nodes * NODE_SIZE
        self.forest.layout = self.stored.layout
        self.forest.nodes = <Node *>allocate_lines(self.memory)
        if not self.forest.nodes:
            raise MemoryError
        # Each half gets every other tree by size, so that both take about equally long.
        trees = sorted(range(TREES[self.stored.layout]), key=lambda number: self.stored.trees[number].count)
        share(lambda run: self.load(run), trees[::2] + trees[1::2], 1 if self.nodes > 10000 else len(trees))

    cdef load(self, numbers):
        cdef uint32_t number
        cdef int sound
        for number in numbers:
            with nogil:
                sound = load_tree(&self.forest, &self.stored, number)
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
        cdef void *scratch = malloc(scratch_size(len(streams)) + 1)
        cdef Job *jobs = <Job *>calloc(len(streams) + 1, sizeof(Job))
        try:
            if not (jobs and scratch):
                raise MemoryError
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
                decode_blocks(&self.forest, scratch, jobs, count, self.portable)
            return blocks
        finally:
            free(jobs)
            free(scratch)
