# cython: boundscheck=False, wraparound=False
"""Grows ARMlib's trees, without the GIL."""

from cpython.bytes cimport PyBytes_AS_STRING
from libc.stdint cimport uint8_t, uint32_t, uint64_t
from libc.stdlib cimport calloc, free, malloc


cdef extern from "<stdlib.h>" nogil:
    void *aligned_alloc(size_t alignment, size_t size)

cdef extern from "grow.h" nogil:
    enum: BLOCK, LAYOUTS, KINDS, MAX_TREES
    const uint8_t TREES[]
    ctypedef struct Reader:
        pass
    ctypedef struct Row:
        pass
    ctypedef struct Draft:
        pass
    ctypedef struct Job:
        uint8_t *block
        uint32_t size, offset
    ctypedef struct Settings:
        uint64_t asked, boostable
        int nodes
        float price, caution, toll
    ctypedef struct Grower:
        Settings settings
        uint32_t count
        Draft *drafts
    void reader_start(Reader *, const uint8_t *, uint32_t size, uint32_t offset)
    void count_rows(Reader *, int layout, size_t *counts)
    void collect_rows(Reader *, int layout, uint32_t place, Row **ends)
    void grow_tree(Grower *, Row *, size_t count, int portable)
    long write_tree(Draft *, uint8_t *, size_t capacity)


cdef class Corpus:
    """Blocks to learn from, in one layout. Several threads may grow trees from it at once."""

    cdef list blocks
    cdef Job *jobs
    cdef size_t size
    cdef size_t counts[MAX_TREES]
    cdef int layout

    def __cinit__(self, uint32_t layout, blocks, offsets):
        self.layout = layout
        self.blocks = [bytes(block) for block in blocks]
        if layout >= LAYOUTS or any([len(block) > BLOCK for block in self.blocks]):
            raise ValueError("unknown layout, or a block is too long")
        self.size = len(self.blocks)
        self.jobs = <Job *>calloc(self.size + 1, sizeof(Job))
        cdef Reader *reader = <Reader *>malloc(sizeof(Reader))
        cdef size_t i
        try:
            if not self.jobs or not reader:
                raise MemoryError
            for i in range(self.size):
                self.jobs[i].block = <uint8_t *>PyBytes_AS_STRING(self.blocks[i])
                self.jobs[i].size = len(self.blocks[i])
                self.jobs[i].offset = offsets[i] & 0xFFFFFFFF
            with nogil:
                for i in range(self.size):
                    reader_start(reader, self.jobs[i].block, self.jobs[i].size, self.jobs[i].offset)
                    count_rows(reader, self.layout, self.counts)
        finally:
            free(reader)

    def __dealloc__(self):
        free(self.jobs)

    @property
    def bytes_to_grow(self):
        """The most memory that the rows of one call of `grow` take."""
        return sum([self.counts[kind * 8] for kind in range(KINDS)]) * sizeof(Row)

    def grow(self, uint32_t place, uint64_t asked, uint64_t boostable, int nodes, float price, float caution,
             float toll, bint portable=False):
        """For each kind of unit, the tree for this place in it: (stored bytes, nodes)."""
        if place >= min(8, TREES[self.layout]):
            raise ValueError("no such place")
        cdef long kind
        cdef size_t i, total = sum([self.counts[kind * 8 + place] for kind in range(KINDS)])
        cdef Row *ends[KINDS]
        cdef Row *rows = <Row *>malloc((total + 1) * sizeof(Row))
        cdef Reader *reader = <Reader *>malloc(sizeof(Reader))
        cdef Grower *grower = <Grower *>aligned_alloc(32, sizeof(Grower))
        cdef uint8_t *out = <uint8_t *>malloc(sizeof(Grower))
        cdef long size
        try:
            if not (rows and reader and grower and out):
                raise MemoryError
            grower.settings = Settings(asked, boostable, nodes, price, caution, toll)
            with nogil:
                ends[0] = rows
                for kind in range(1, KINDS):
                    ends[kind] = ends[kind - 1] + self.counts[(kind - 1) * 8 + place]
                for i in range(self.size):
                    reader_start(reader, self.jobs[i].block, self.jobs[i].size, self.jobs[i].offset)
                    collect_rows(reader, self.layout, place, ends)
            trees = []
            for kind in range((TREES[self.layout] + 7) // 8):
                with nogil:
                    total = self.counts[kind * 8 + place]
                    grow_tree(grower, ends[kind] - total, total, portable)
                    size = write_tree(grower.drafts, out, sizeof(Grower))
                if size < 0:
                    raise MemoryError
                trees.append((out[:size], grower.count))
            return trees
        finally:
            free(rows)
            free(reader)
            free(grower)
            free(out)
