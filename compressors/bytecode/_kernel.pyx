# cython: boundscheck=False, wraparound=False
"""The block coder's inner loops: walk.h parses, and the mixing stage codes."""

from libc.stdint cimport uint8_t, uint32_t
from libc.stdlib cimport free, malloc

from compressors.mixing.mixing cimport (
    MIX_MAX_DICTIONARY, MIX_WEIGHT_BYTES, MixCoder, MixModel, mix_begin_decoding, mix_begin_encoding,
    mix_begin_priming, mix_begin_training, mix_coder_new, mix_model_new, mix_save_weights,
)

cdef extern from "walk.h" nogil:
    enum:
        BLOCK
        MAX_MACROS
        MAX_PATTERN
        MIX_MARGIN
        MIX_MAX_BYTES

    ctypedef struct Pattern:
        uint8_t bytes[MAX_PATTERN]
        uint32_t fixed
        int length

    ctypedef struct Macros:
        Pattern patterns[MAX_MACROS]
        int count

    ctypedef struct Walk:
        uint8_t *block

    ctypedef struct History "MixCoder":
        uint8_t *history
        uint32_t end

    int walk(Walk *w, MixCoder *coder, const Macros *macros, const uint8_t *source, int length)
    bint resembles(const uint8_t *source, int length, bint first)

WEIGHT_BYTES = MIX_WEIGHT_BYTES
DICTIONARY_LIMIT = MIX_MAX_DICTIONARY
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
        found = resembles(source, length, first)
    return found


cdef class Scratch:
    """One thread's working memory."""

    cdef MixCoder *coder
    cdef Walk *state

    def __cinit__(self):
        self.coder, self.state = mix_coder_new(), <Walk *>malloc(sizeof(Walk))
        if not self.coder or not self.state:
            raise MemoryError

    def __dealloc__(self):
        free(self.coder)
        free(self.state)


cdef class Engine:
    cdef MixModel *model
    cdef Macros macros

    def __cinit__(self, patterns, dictionary, bytes weights):
        cdef Scratch scratch = Scratch()
        cdef Pattern *entry
        cdef const uint8_t *stored = NULL
        if len(patterns) > MAX_MACROS:
            raise ValueError("too many patterns")
        for pattern in patterns:
            if not 2 <= len(pattern) <= MAX_PATTERN or pattern[0] is None or pattern[len(pattern) - 1] is None:
                raise ValueError("impossible pattern")
            entry = &self.macros.patterns[self.macros.count]
            self.macros.count += 1
            entry.length = len(pattern)
            for i, byte in enumerate(pattern):
                if byte is not None:
                    entry.bytes[i] = byte
                    entry.fixed |= 1 << i
        if weights is not None:
            if len(weights) != MIX_WEIGHT_BYTES:
                raise ValueError("wrong number of weights")
            stored = weights
        size = sum(map(len, dictionary))
        if size > MIX_MAX_DICTIONARY:
            raise ValueError("the dictionary is too large")
        self.model = mix_model_new(size, stored)
        if not self.model:
            raise MemoryError
        for block in dictionary:
            mix_begin_priming(scratch.coder, self.model)
            self.run(scratch, block)

    def __dealloc__(self):
        free(self.model)

    cdef int run(self, Scratch scratch, bytes block) except -2:
        cdef const uint8_t *source = block
        cdef int length = checked(len(block)), size
        with nogil:
            size = walk(scratch.state, scratch.coder, &self.macros, source, length)
        return size

    def fit(self, blocks):
        cdef Scratch scratch = Scratch()
        cdef uint8_t weights[MIX_WEIGHT_BYTES]
        for block in blocks:
            mix_begin_training(scratch.coder, self.model)
            self.run(scratch, block)
        mix_save_weights(self.model, weights)
        return weights[:MIX_WEIGHT_BYTES]

    def encode(self, Scratch scratch not None, bytes block not None, limit):
        cdef uint8_t payload[2 * MIX_MAX_BYTES]
        if limit < 0:
            return None
        mix_begin_encoding(scratch.coder, self.model, payload, min(limit, sizeof(payload)))
        cdef int size = self.run(scratch, block)
        return None if size < 0 else payload[:size]

    def decode(self, Scratch scratch not None, bytes payload not None, length):
        cdef int size = checked(length), status
        mix_begin_decoding(scratch.coder, self.model, payload, min(len(payload), 2 * MIX_MAX_BYTES))
        with nogil:
            status = walk(scratch.state, scratch.coder, &self.macros, NULL, size)
        if status < 0:
            raise ValueError("too many tokens")
        return scratch.state.block[:size]

    def tokens(self, bytes block not None):
        cdef Scratch scratch = Scratch()
        cdef History *coded = <History *>scratch.coder
        self.encode(scratch, block, 2 * MIX_MAX_BYTES)
        return coded.history[MIX_MARGIN : coded.end]
