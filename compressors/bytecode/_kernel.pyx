"""Python's door to the bytecode coder, which runs without the GIL."""

from libc.stdint cimport uint8_t
from libc.stdlib cimport free

from compressors.mixing.mixing cimport *


cdef extern from "compressors/bytecode/resemblance.h" nogil:
    bint tncfs_bytecode_resembles(const uint8_t *source, int length, bint is_first)

cdef extern from "compressors/bytecode/kernel/bytecode.h" nogil:
    enum: BLOCK, MAX_DICTIONARY_BLOCKS, MAX_MACROS, MAX_MODEL, MAX_PATTERN, MAX_PAYLOAD

    ctypedef struct Macros:
        pass

    ctypedef struct ClassModel:
        Macros macros
        MixStored stored
        MixModel *mixing

    ctypedef struct ClassScratch:
        MixCoder coder

    const char *tncfs_bytecode_parse(ClassModel *, const uint8_t *content, size_t size)
    void tncfs_bytecode_load(ClassModel *, void *memory, ClassScratch *)
    int tncfs_bytecode_walk(ClassScratch *, const Macros *, const uint8_t *source, int length)
    const uint8_t *tncfs_bytecode_decode(
        const ClassModel *, ClassScratch *, const uint8_t *payload, size_t size, int length
    )

WEIGHT_BYTES = MIX_WEIGHT_BYTES
BLOCK_LIMIT = MAX_DICTIONARY_BLOCKS
MODEL_LIMIT = MAX_MODEL
MACRO_LIMIT = MAX_MACROS
PATTERN_LIMIT = MAX_PATTERN


cdef int checked(Py_ssize_t length) except -1:
    if not 0 <= length <= BLOCK:
        raise ValueError(f"a block of {length} bytes is impossible")
    return length


def is_class_block(bytes block not None, bint first):
    cdef const uint8_t *source = block
    cdef int length = checked(len(block))
    cdef bint found
    with nogil:
        found = tncfs_bytecode_resembles(source, length, first)
    return found


cdef class Scratch:
    """One thread's working memory."""

    cdef ClassScratch *own

    def __cinit__(self):
        self.own = <ClassScratch *>allocate_lines(sizeof(ClassScratch))
        if not self.own:
            raise MemoryError

    def __dealloc__(self):
        free(self.own)


cdef class Engine:
    """An unpacked model, loaded. Raises ValueError if it is malformed."""

    cdef ClassModel model
    cdef void *memory

    def __cinit__(self, bytes content not None):
        cdef const char *fault = tncfs_bytecode_parse(&self.model, content, len(content))
        if fault:
            raise ValueError(fault.decode())
        cdef Scratch scratch = Scratch()
        self.memory = allocate_lines(mix_model_size(self.model.stored.size))
        if not self.memory:
            raise MemoryError
        with nogil:
            tncfs_bytecode_load(&self.model, self.memory, scratch.own)

    def __dealloc__(self):
        free(self.memory)

    cdef int walk(self, Scratch scratch, bytes block) except -2:
        cdef const uint8_t *source = block
        cdef int length = checked(len(block))
        cdef int size
        with nogil:
            size = tncfs_bytecode_walk(scratch.own, &self.model.macros, source, length)
        return size

    def fit(self, blocks):
        """Trains the weights on these blocks, and gives them as they are stored."""
        cdef Scratch scratch = Scratch()
        cdef uint8_t weights[MIX_WEIGHT_BYTES]
        for block in blocks:
            mix_begin_training(&scratch.own.coder, self.model.mixing)
            self.walk(scratch, block)
        mix_save_weights(self.model.mixing, weights)
        return weights[:MIX_WEIGHT_BYTES]

    def encode(self, Scratch scratch not None, bytes block not None, limit):
        cdef uint8_t payload[MAX_PAYLOAD]
        if limit < 0:
            return None
        mix_begin_encoding(&scratch.own.coder, self.model.mixing, payload, min(limit, MAX_PAYLOAD))
        cdef int size = self.walk(scratch, block)
        return None if size < 0 else payload[:size]

    def decode(self, Scratch scratch not None, bytes payload not None, length):
        cdef const uint8_t *data = payload
        cdef size_t size = len(payload)
        cdef int wanted = checked(length)
        cdef const uint8_t *block
        with nogil:
            block = tncfs_bytecode_decode(&self.model, scratch.own, data, size, wanted)
        if not block:
            raise ValueError("too many tokens")
        return block[:wanted]

    def tokens(self, bytes block not None):
        """What the mixing stage is given for this block."""
        cdef Scratch scratch = Scratch()
        self.encode(scratch, block, MAX_PAYLOAD)
        return scratch.own.coder.history[MIX_MARGIN : scratch.own.coder.end]
