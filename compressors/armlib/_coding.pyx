"""Loads ARMlib's trees and codes blocks with them, without the GIL."""

from cpython.bytes cimport PyBytes_FromStringAndSize
from libc.stdint cimport uint8_t, uint32_t
from libc.stdlib cimport calloc, free, malloc

from .kernel cimport *


cdef extern from "compressors/armlib/decoder/load.h" nogil:
    ctypedef struct Node:
        pass

    ctypedef struct Lane:
        pass

    ctypedef struct CForest "Forest":
        int layout
        Node *nodes
        const Dictionary *dictionary

    ctypedef struct StoredTree:
        uint32_t count

    ctypedef struct StoredForest:
        int layout
        uint32_t nodes, tree_count
        StoredTree *trees

    const char *tncfs_armlib_parse(StoredForest *, const uint8_t *model, size_t size)
    size_t tncfs_armlib_forest_memory(const StoredForest *)
    bint tncfs_armlib_load_tree(CForest *, const StoredForest *, uint32_t position)
    bint tncfs_armlib_load_dictionary(
        CForest *, const StoredForest *, Lane *, uint8_t *, uint32_t abreast, bint portable
    )
    size_t lanes_size(size_t count)
    void tncfs_armlib_decode_blocks(const CForest *, Lane *, Job *, size_t count, bint portable)

cdef extern from "compressors/armlib/encoder/encode.h" nogil:
    long tncfs_armlib_encode(const CForest *, Input *, uint8_t *out, size_t limit, bint portable)

cdef enum:
    MAX_PAYLOAD = 4 * BLOCK
    MAX_PIECE_STREAM = 0xFFFF  # A model states its size in two bytes.
    SMALL_FOREST = 10000  # So few nodes load too quickly to be worth a second thread.

NODE_LIMIT = MAX_NODES


cdef bytes reference_to(piece_number):
    return piece_number.to_bytes(3, "little")


cdef class Forest:
    """A stored model, loaded. Raises ValueError if it is malformed.

    `share(work, items, least)` may load runs of its trees side by side. With `portable`, the forest avoids
    the processor's optional instructions.
    """

    cdef CForest forest
    cdef StoredForest stored
    cdef bint portable
    cdef readonly size_t nodes, memory
    cdef dict references  # The payload for each piece's bytes. It is made when the first block is encoded.

    def __cinit__(self, bytes model not None, share, bint portable=False):
        cdef const char *fault = tncfs_armlib_parse(&self.stored, model, len(model))
        if fault:
            raise ValueError(fault.decode())
        self.portable = portable
        self.nodes = self.stored.nodes
        self.memory = tncfs_armlib_forest_memory(&self.stored)
        self.forest.layout = self.stored.layout
        self.forest.nodes = <Node *>allocate_lines(self.memory)
        if not self.forest.nodes:
            raise MemoryError
        # Each half gets every other tree by size, so that both take about equally long.
        sizes = [self.stored.trees[position].count for position in range(self.stored.tree_count)]
        trees = sorted(range(len(sizes)), key=sizes.__getitem__)
        share(self._load_trees, trees[::2] + trees[1::2], 1 if self.nodes > SMALL_FOREST else len(trees))
        self.load_dictionary()

    def __dealloc__(self):
        free(self.forest.nodes)

    def _load_trees(self, positions):
        cdef uint32_t position
        cdef bint sound
        for position in positions:
            with nogil:
                sound = tncfs_armlib_load_tree(&self.forest, &self.stored, position)
            if not sound:
                raise ValueError("bad tree")

    cdef load_dictionary(self):
        cdef Lane *lanes = <Lane *>malloc(lanes_size(GENERATION))
        cdef uint8_t *blocks = <uint8_t *>malloc(GENERATION * (BLOCK + PADDING))
        cdef bint sound
        try:
            if not (lanes and blocks):
                raise MemoryError
            with nogil:
                sound = tncfs_armlib_load_dictionary(
                    &self.forest, &self.stored, lanes, blocks, GENERATION, self.portable
                )
            if not sound:
                raise ValueError("bad dictionary")
        finally:
            free(lanes)
            free(blocks)

    def pieces(self):
        """The blocks in the dictionary."""
        count = self.forest.dictionary.count if self.forest.dictionary else 0
        lengths = [self.forest.dictionary.pieces[number].size for number in range(count)]
        return self.decode([reference_to(number) for number in range(count)], lengths, [0] * count)

    def store_pieces(self, list blocks, offsets, uint32_t units):
        """The streams of these blocks of so many units, as the pieces of a model with this one's trees."""
        cdef CForest growing = self.forest
        cdef void *memory = allocate_lines(tncfs_armlib_dictionary_memory(growing.layout, len(blocks), units))
        cdef Input *scratch = <Input *>malloc(sizeof(Input))
        cdef uint8_t[MAX_PIECE_STREAM] out
        cdef Dictionary *dictionary
        cdef Job job
        cdef long size
        cdef list streams = []
        try:
            if not (memory and scratch):
                raise MemoryError
            dictionary = tncfs_armlib_dictionary_start(memory, growing.layout, len(blocks), units)
            growing.dictionary = dictionary
            for number in range(len(blocks)):
                if not blocks[number]:
                    raise ValueError("impossible piece")
                describe_block(&job, blocks[number], offsets[number])
                tncfs_armlib_input_start(scratch, dictionary, job.block, job.size, job.offset)
                size = tncfs_armlib_encode(&growing, scratch, out, MAX_PIECE_STREAM, self.portable)
                if size < 0 or not add_piece(dictionary, growing.layout, scratch, &job):
                    raise ValueError("impossible piece")
                streams.append(out[:size])
            return streams
        finally:
            free(memory)
            free(scratch)

    def encode(self, blocks, offsets, limits):
        if self.references is None:
            self.references = {piece: reference_to(number) for number, piece in enumerate(self.pieces())}
        cdef list sources = [bytes(block) for block in blocks]
        cdef Py_ssize_t i, count = len(sources)
        cdef list payloads = [None] * count
        cdef Job *jobs = <Job *>calloc(count + 1, sizeof(Job))
        cdef long *sizes = <long *>calloc(count + 1, sizeof(long))  # First the limits. -1 means no stream.
        cdef uint8_t *out = <uint8_t *>malloc(count * MAX_PAYLOAD + 1)
        cdef Input *scratch = <Input *>malloc(sizeof(Input))
        try:
            if not (jobs and sizes and out and scratch):
                raise MemoryError
            for i in range(count):
                describe_block(&jobs[i], sources[i], offsets[i])
                sizes[i] = -1
                reference = self.references.get(sources[i])
                if reference is None:
                    sizes[i] = max(-1, min(limits[i], MAX_PAYLOAD))
                elif len(reference) <= limits[i]:
                    payloads[i] = reference
            with nogil:
                for i in range(count):
                    if sizes[i] >= 0:
                        tncfs_armlib_input_start(
                            scratch, self.forest.dictionary, jobs[i].block, jobs[i].size, jobs[i].offset
                        )
                        sizes[i] = tncfs_armlib_encode(
                            &self.forest, scratch, out + i * MAX_PAYLOAD, sizes[i], self.portable
                        )
            for i in range(count):
                if sizes[i] >= 0:
                    payloads[i] = (out + i * MAX_PAYLOAD)[: sizes[i]]
            return payloads
        finally:
            free(jobs)
            free(sizes)
            free(out)
            free(scratch)

    def decode(self, payloads, lengths, offsets):
        cdef list streams = [bytes(payload) for payload in payloads]
        cdef list blocks = []
        cdef bytes stream
        cdef Py_ssize_t i, count = 0
        cdef Lane *lanes = <Lane *>malloc(lanes_size(len(streams)) + 1)
        cdef Job *jobs = <Job *>calloc(len(streams) + 1, sizeof(Job))
        try:
            if not (jobs and lanes):
                raise MemoryError
            for i, stream in enumerate(streams):
                length = lengths[i]
                if not 0 <= length <= BLOCK:
                    raise ValueError("impossible block length")
                block = PyBytes_FromStringAndSize(NULL, length)
                blocks.append(block)
                if length:
                    describe_block(&jobs[count], block, offsets[i])
                    jobs[count].stream = stream
                    jobs[count].stream_size = len(stream)
                    count += 1
            with nogil:
                tncfs_armlib_decode_blocks(&self.forest, lanes, jobs, count, self.portable)
            return blocks
        finally:
            free(jobs)
            free(lanes)
