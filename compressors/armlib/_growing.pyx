"""Chooses ARMlib's dictionaries and grows its trees, without the GIL."""

from libc.stdint cimport uint8_t, uint32_t, uint64_t
from libc.stdlib cimport calloc, free, malloc
from libc.string cimport memcpy, memset

from .kernel cimport *


cdef extern from "compressors/armlib/trainer/choose.h" nogil:
    long tncfs_armlib_choose_pieces(
        int layout, const Job *, size_t count, uint32_t room, float least, uint32_t *chosen, uint32_t *units
    )

cdef extern from "compressors/armlib/trainer/grow.h" nogil:
    ctypedef struct Row:
        pass

    ctypedef struct RowList:
        Row *rows
        size_t count, room

    ctypedef struct Settings:
        uint64_t asked, boostable
        int nodes
        float price, caution, toll
        bint portable

    uint32_t count_trees(int layout, bint has_dictionary)
    uint32_t tree_number(int layout, uint32_t position)
    bint tncfs_armlib_collect_rows(Input *, int layout, const uint8_t *wanted, RowList *lists)
    uint8_t *tncfs_armlib_grow_tree(const Settings *, Row *, size_t count, size_t *size, uint32_t *nodes)

cdef enum:
    MAX_BLOCKS = 0xFFFE  # See choose.h.


cdef class Rows:
    """What some blocks teach each tree."""

    cdef RowList lists[MAX_TREES]
    cdef int layout

    def __dealloc__(self):
        cdef int number
        for number in range(MAX_TREES):
            free(self.lists[number].rows)

    def count(self, uint32_t position):
        return self.lists[tree_number(self.layout, position)].count

    cdef size_t move(self, uint32_t position, Row *to) noexcept nogil:
        """Hands over the rows of one tree, and gives their number."""
        cdef RowList *own = &self.lists[tree_number(self.layout, position)]
        cdef size_t count = own.count
        if count:
            memcpy(to, own.rows, count * sizeof(Row))
        free(own.rows)
        own[0] = RowList(NULL, 0, 0)
        return count


cdef class Corpus:
    """Blocks to learn from, in one layout. Several threads may collect rows from it at once.

    Unless `room` is None, some of the blocks become the `pieces` of a dictionary; see choose.h.
    """

    cdef list blocks
    cdef Job *jobs
    cdef uint32_t *visible  # For each block: how much of the dictionary it sees if it is a piece, or 0.
    cdef void *memory
    cdef Dictionary *dictionary
    cdef int layout
    cdef readonly list pieces
    cdef readonly uint32_t units, tree_count

    def __cinit__(self, uint32_t layout, blocks, offsets, room, float least):
        cdef Py_ssize_t i
        self.blocks = [bytes(block) for block in blocks]
        if layout >= LAYOUTS or len(self.blocks) > MAX_BLOCKS:
            raise ValueError("unknown layout, or too many blocks")
        self.layout = layout
        self.pieces = []
        self.tree_count = count_trees(layout, room is not None)
        self.jobs = <Job *>calloc(len(self.blocks) + 1, sizeof(Job))
        self.visible = <uint32_t *>calloc(len(self.blocks) + 1, sizeof(uint32_t))
        if not (self.jobs and self.visible):
            raise MemoryError
        for i in range(len(self.blocks)):
            describe_block(&self.jobs[i], self.blocks[i], offsets[i])
        if room is not None:
            self.choose(room, least)

    def __dealloc__(self):
        free(self.jobs)
        free(self.visible)
        free(self.memory)

    cdef choose(self, uint32_t room, float least):
        cdef uint32_t[MAX_PIECES] chosen
        cdef size_t blocks = len(self.blocks)
        cdef long i, count
        with nogil:
            count = tncfs_armlib_choose_pieces(
                self.layout, self.jobs, blocks, room, least, chosen, &self.units
            )
        if count < 0:
            raise MemoryError
        self.memory = allocate_lines(tncfs_armlib_dictionary_memory(self.layout, count, self.units))
        cdef Input *scratch = <Input *>malloc(sizeof(Input)) if self.memory else NULL
        if not scratch:
            raise MemoryError
        with nogil:
            self.dictionary = tncfs_armlib_dictionary_start(self.memory, self.layout, count, self.units)
            for i in range(count):
                self.visible[chosen[i]] = self.dictionary.visible
                add_piece(self.dictionary, self.layout, scratch, &self.jobs[chosen[i]])
            tncfs_armlib_dictionary_finish(self.dictionary)
            free(scratch)
        self.pieces = [chosen[i] for i in range(count)]

    def collect(self, numbers, positions):
        """The rows of these blocks for the trees at these positions of the model."""
        cdef Rows rows = Rows()
        cdef uint8_t[MAX_TREES] wanted
        cdef const Job *job
        cdef size_t number
        cdef bint sound
        rows.layout = self.layout
        memset(wanted, 0, sizeof(wanted))
        for position in positions:
            wanted[tree_number(self.layout, position)] = True
        cdef Input *scratch = <Input *>malloc(sizeof(Input))
        try:
            if not scratch:
                raise MemoryError
            for number in numbers:
                if number >= <size_t>len(self.blocks):
                    raise IndexError("no such block")
                with nogil:
                    job = &self.jobs[number]
                    tncfs_armlib_input_start(scratch, self.dictionary, job.block, job.size, job.offset)
                    if self.visible[number]:
                        scratch.context.visible = self.visible[number]
                    sound = tncfs_armlib_collect_rows(scratch, self.layout, wanted, rows.lists)
                if not sound:
                    raise MemoryError
            return rows
        finally:
            free(scratch)


def grow(list parts, uint32_t position, uint64_t asked, uint64_t boostable, int nodes, float price,
         float caution, float toll, bint portable=False):
    """The stored bytes of the tree at this position, and its nodes. Its rows are taken out of the parts."""
    cdef Settings settings = Settings(asked, boostable, nodes, price, caution, toll, portable)
    cdef Row *rows = <Row *>malloc((sum([each.count(position) for each in parts]) + 1) * sizeof(Row))
    cdef size_t count = 0, size = 0
    cdef uint32_t node_count = 0
    cdef uint8_t *stored = NULL
    cdef Rows part
    try:
        if not rows:
            raise MemoryError
        for part in parts:
            with nogil:
                count += part.move(position, rows + count)
        with nogil:
            stored = tncfs_armlib_grow_tree(&settings, rows, count, &size, &node_count)
        if not stored:
            raise MemoryError
        return stored[:size], node_count
    finally:
        free(rows)
        free(stored)
