# cython: boundscheck=False, wraparound=False
"""Chooses ARMlib's dictionaries and grows its trees, without the GIL."""

from cpython.bytes cimport PyBytes_AS_STRING
from libc.stdint cimport uint8_t, uint32_t, uint64_t
from libc.stdlib cimport calloc, free, malloc
from libc.string cimport memcpy, memset


cdef extern from "<stdlib.h>" nogil:
    void *aligned_alloc(size_t alignment, size_t size)

cdef extern from "../support/memory.h" nogil:
    void *allocate_lines(size_t size)

cdef extern from "grow.h" nogil:
    enum: BLOCK, LAYOUTS, MAX_TREES, MAX_PIECES
    ctypedef struct Scanner:
        pass
    ctypedef struct Dictionary:
        uint32_t visible
    ctypedef struct Context:
        Scanner scanner
        uint32_t visible
    ctypedef struct Reader:
        Context context
        uint8_t *data
    ctypedef struct Row:
        pass
    ctypedef struct RowList:
        Row *rows
        size_t count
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
    uint32_t count_trees(int layout, int has_dictionary)
    uint32_t tree_number(int layout, uint32_t position)
    size_t dictionary_memory(int layout, uint32_t pieces, uint32_t units)
    Dictionary *dictionary_start(void *memory, int layout, uint32_t pieces, uint32_t units)
    int dictionary_add(Dictionary *, int layout, Scanner *, const uint8_t *, uint32_t size, uint32_t offset)
    int dictionary_finish(Dictionary *)
    void reader_start(Reader *, const Dictionary *, const uint8_t *, uint32_t size, uint32_t offset)
    int collect_rows(Reader *, int layout, const uint8_t *wanted, RowList *lists)
    void grow_tree(Grower *, Row *, size_t count, int portable)
    long write_tree(Draft *, uint8_t *, size_t capacity)

cdef extern from "choose.h" nogil:
    long choose_pieces(int layout, const Job *, size_t count, uint32_t room, float least, uint32_t *chosen, uint32_t *units)


cdef class Rows:
    """What some blocks teach each tree."""

    cdef RowList lists[MAX_TREES]
    cdef int layout

    def count(self, uint32_t position):
        return self.lists[tree_number(self.layout, position)].count

    def __dealloc__(self):
        for number in range(MAX_TREES):
            free(self.lists[number].rows)


cdef class Corpus:
    """Blocks to learn from, in one layout. Several threads may collect rows from it at once.

    Unless `room` is None, some of the blocks become the `pieces` of a dictionary (see choose.h).
    """

    cdef list blocks
    cdef Job *jobs
    cdef uint32_t *visible  # for each block: how much of the dictionary it sees if it is a piece, or 0
    cdef void *memory
    cdef Dictionary *dictionary
    cdef int layout
    cdef readonly list pieces
    cdef readonly uint32_t units, tree_count

    def __cinit__(self, uint32_t layout, blocks, offsets, room, float least):
        self.blocks = [bytes(block) for block in blocks]
        if layout >= LAYOUTS or len(self.blocks) >= 0xFFFF or any([len(block) > BLOCK for block in self.blocks]):
            raise ValueError("unknown layout, too many blocks, or one that is too long")
        self.layout, self.pieces, self.tree_count = layout, [], count_trees(layout, room is not None)
        self.jobs = <Job *>calloc(len(self.blocks) + 1, sizeof(Job))
        self.visible = <uint32_t *>calloc(len(self.blocks) + 1, sizeof(uint32_t))
        if not (self.jobs and self.visible):
            raise MemoryError
        for i, block in enumerate(self.blocks):
            self.jobs[i].block = <uint8_t *>PyBytes_AS_STRING(block)
            self.jobs[i].size = len(block)
            self.jobs[i].offset = offsets[i] & 0xFFFFFFFF
        if room is not None:
            self.choose(room, least)

    cdef choose(self, uint32_t room, float least):
        cdef uint32_t[MAX_PIECES] chosen
        cdef size_t size = len(self.blocks)
        cdef long i, count
        cdef Job *job
        with nogil:
            count = choose_pieces(self.layout, self.jobs, size, room, least, chosen, &self.units)
        if count >= 0:
            self.memory = allocate_lines(dictionary_memory(self.layout, count, self.units))
        cdef Reader *reader = <Reader *>malloc(sizeof(Reader)) if self.memory else NULL
        if not reader:
            raise MemoryError
        with nogil:
            self.dictionary = dictionary_start(self.memory, self.layout, count, self.units)
            for i in range(count):
                job, self.visible[chosen[i]] = self.jobs + chosen[i], self.dictionary.visible
                reader_start(reader, NULL, job.block, job.size, job.offset)
                dictionary_add(self.dictionary, self.layout, &reader.context.scanner, reader.data, job.size, job.offset)
            dictionary_finish(self.dictionary)
            free(reader)
        self.pieces = [chosen[i] for i in range(count)]

    def __dealloc__(self):
        free(self.jobs)
        free(self.visible)
        free(self.memory)

    def collect(self, numbers, positions):
        """The rows of these blocks for the trees at these positions of the model."""
        cdef Rows rows = Rows()
        cdef uint8_t[MAX_TREES] wanted
        cdef size_t i
        cdef int sound
        rows.layout = self.layout
        memset(wanted, 0, sizeof(wanted))
        for position in positions:
            wanted[tree_number(self.layout, position)] = 1
        cdef Reader *reader = <Reader *>malloc(sizeof(Reader))
        try:
            if not reader:
                raise MemoryError
            for i in numbers:
                if i >= <size_t>len(self.blocks):
                    raise IndexError("no such block")
                with nogil:
                    reader_start(reader, self.dictionary, self.jobs[i].block, self.jobs[i].size, self.jobs[i].offset)
                    if self.visible[i]:
                        reader.context.visible = self.visible[i]
                    sound = collect_rows(reader, self.layout, wanted, rows.lists)
                if not sound:
                    raise MemoryError
            return rows
        finally:
            free(reader)


def grow(list parts, uint32_t position, uint64_t asked, uint64_t boostable, int nodes, float price, float caution,
         float toll, bint portable=False):
    """The tree at this position: (stored bytes, nodes). Its rows are taken out of the parts."""
    cdef size_t count = 0
    cdef Row *rows = <Row *>malloc((sum([each.count(position) for each in parts]) + 1) * sizeof(Row))
    cdef Grower *grower = <Grower *>aligned_alloc(32, sizeof(Grower))
    cdef uint8_t *out = <uint8_t *>malloc(sizeof(Grower))
    cdef RowList *own
    cdef Rows part
    cdef long size
    try:
        if not (rows and grower and out):
            raise MemoryError
        for part in parts:
            own = &part.lists[tree_number(part.layout, position)]
            if own.count:
                with nogil:
                    memcpy(rows + count, own.rows, own.count * sizeof(Row))
                    free(own.rows)
                count, own.rows, own.count = count + own.count, NULL, 0
        grower.settings = Settings(asked, boostable, nodes, price, caution, toll)
        with nogil:
            grow_tree(grower, rows, count, portable)
            size = write_tree(grower.drafts, out, sizeof(Grower))
        if size < 0:
            raise MemoryError
        return out[:size], grower.count
    finally:
        free(rows)
        free(grower)
        free(out)
