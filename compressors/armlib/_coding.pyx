# cython: boundscheck=False, wraparound=False
"""Loads ARMlib's trees and codes blocks with them, without the GIL."""

from cpython.bytes cimport PyBytes_AS_STRING, PyBytes_FromStringAndSize
from libc.stdint cimport uint8_t, uint32_t
from libc.stdlib cimport calloc, free, malloc


cdef extern from "../support/memory.h" nogil:
    void *allocate_lines(size_t size)

cdef extern from "load.h" nogil:
    enum: BLOCK, PADDING, GENERATION, MAX_NODES
    ctypedef struct Scanner:
        pass
    ctypedef struct Piece:
        uint32_t size
    ctypedef struct Dictionary:
        Piece *pieces
        uint32_t count
    ctypedef struct Node:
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
    const char *parse_forest(StoredForest *, const uint8_t *, size_t)
    int load_tree(CForest *, const StoredForest *, uint32_t position)
    int load_dictionary(CForest *, const StoredForest *, void *scratch, uint8_t *blocks, uint32_t abreast, int portable)
    size_t forest_memory(const StoredForest *)
    size_t dictionary_memory(int layout, uint32_t pieces, uint32_t units)
    Dictionary *dictionary_start(void *memory, int layout, uint32_t pieces, uint32_t units)
    int dictionary_add(Dictionary *, int layout, Scanner *, const uint8_t *, uint32_t size, uint32_t offset)

    ctypedef struct Context:
        Scanner scanner
    ctypedef struct Reader:
        Context context
        uint8_t *data
    ctypedef struct Job:
        const uint8_t *stream
        size_t stream_size
        uint8_t *block
        uint32_t size, offset
    void reader_start(Reader *, const Dictionary *, const uint8_t *, uint32_t size, uint32_t offset)
    long encode_block(const CForest *, Reader *, uint8_t *, size_t limit, int portable)
    size_t scratch_size(size_t count)
    void decode_blocks(const CForest *, void *scratch, Job *, size_t count, int portable)

NODE_LIMIT = MAX_NODES


cdef bytes _reference(number):
    return number.to_bytes(3, "little")


cdef class Forest:
    """A stored model, loaded. Raises ValueError if it is malformed.

    `share(work, items, least)` may load runs of its trees side by side.
    """

    cdef CForest forest
    cdef StoredForest stored
    cdef bint portable
    cdef readonly size_t nodes, memory
    cdef dict references  # by a piece's bytes; made for the first block that is encoded

    def __cinit__(self, bytes model not None, share, bint portable=False):
        cdef const char *fault = parse_forest(&self.stored, model, len(model))
        if fault:
            raise ValueError(fault.decode())
        self.portable, self.nodes, self.memory = portable, self.stored.nodes, forest_memory(&self.stored)
        self.forest.layout = self.stored.layout
        self.forest.nodes = <Node *>allocate_lines(self.memory)
        if not self.forest.nodes:
            raise MemoryError
        # Each half gets every other tree by size, so that both take about equally long.
        trees = sorted(range(self.stored.tree_count), key=lambda number: self.stored.trees[number].count)
        share(lambda run: self.load(run), trees[::2] + trees[1::2], 1 if self.nodes > 10000 else len(trees))
        self.load_pieces()

    cdef load(self, numbers):
        cdef uint32_t number
        cdef int sound
        for number in numbers:
            with nogil:
                sound = load_tree(&self.forest, &self.stored, number)
            if not sound:
                raise ValueError("bad tree")

    cdef load_pieces(self):
        cdef void *scratch = malloc(scratch_size(GENERATION))
        cdef uint8_t *blocks = <uint8_t *>malloc(GENERATION * (BLOCK + PADDING))
        cdef int sound
        try:
            if not (scratch and blocks):
                raise MemoryError
            with nogil:
                sound = load_dictionary(&self.forest, &self.stored, scratch, blocks, GENERATION, self.portable)
            if not sound:
                raise ValueError("bad dictionary")
        finally:
            free(scratch)
            free(blocks)

    def __dealloc__(self):
        free(self.forest.nodes)

    def pieces(self):
        """The blocks in the dictionary."""
        count = self.forest.dictionary.count if self.forest.dictionary else 0
        lengths = [self.forest.dictionary.pieces[number].size for number in range(count)]
        return self.decode([_reference(number) for number in range(count)], lengths, [0] * count)

    def store_pieces(self, list blocks, offsets, uint32_t units):
        """The streams of these blocks of so many units, as the pieces of a model with this one's trees."""
        cdef CForest growing = self.forest
        cdef void *memory = allocate_lines(dictionary_memory(growing.layout, len(blocks), units))
        cdef Reader *reader = <Reader *>malloc(sizeof(Reader))
        cdef uint8_t[16 * BLOCK] out
        cdef Dictionary *dictionary
        streams = []
        try:
            if not (memory and reader):
                raise MemoryError
            growing.dictionary = dictionary = dictionary_start(memory, growing.layout, len(blocks), units)
            for block, offset in zip(blocks, offsets):
                if not 0 < len(block) <= BLOCK:
                    raise ValueError("impossible piece")
                reader_start(reader, dictionary, <bytes?>block, len(block), offset & 0xFFFFFFFF)
                size = encode_block(&growing, reader, out, sizeof(out) - 1, self.portable)
                if size < 0 or not dictionary_add(
                    dictionary, growing.layout, &reader.context.scanner, reader.data, len(block), offset & 0xFFFFFFFF
                ):
                    raise ValueError("impossible piece")
                streams.append(out[:size])
            return streams
        finally:
            free(memory)
            free(reader)

    def encode(self, blocks, offsets, limits):
        if self.references is None:
            self.references = {piece: _reference(number) for number, piece in enumerate(self.pieces())}
        cdef list sources = [bytes(block) for block in blocks]
        cdef list known = [self.references.get(block) for block in sources]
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
                sizes[i] = -1 if known[i] else max(-1, min(limits[i], 4 * BLOCK))
                if known[i] and len(known[i]) > limits[i]:
                    known[i] = None
            with nogil:
                for i in range(count):
                    if sizes[i] >= 0:
                        reader_start(reader, self.forest.dictionary, jobs[i].block, jobs[i].size, jobs[i].offset)
                        sizes[i] = encode_block(&self.forest, reader, out + i * 4 * BLOCK, sizes[i], self.portable)
            return [out[i * 4 * BLOCK : i * 4 * BLOCK + sizes[i]] if sizes[i] >= 0 else known[i] for i in range(count)]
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
