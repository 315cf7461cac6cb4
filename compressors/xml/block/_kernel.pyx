"""Binds walk.h."""

from libc.stdint cimport uint8_t, uint32_t
from libc.stdlib cimport free

from compressors.mixing.mixing cimport *

from ...coder import CodecError


cdef extern from "walk.h" nogil:
    enum:
        XML_BLOCK
        XML_MAX_PHRASES
        XML_MAX_RULES

    ctypedef struct XmlGrammar:
        pass

    uint32_t xml_hash(const uint8_t *text, int length)
    int xml_is_markup(const uint8_t *block, int length)
    void xml_add_phrase(XmlGrammar *grammar, const uint8_t *text, int length)
    void xml_add_rule(
        XmlGrammar *grammar, uint32_t element, uint32_t attribute, int source, const uint8_t *argument, int length
    )
    int xml_walk(MixCoder *coder, const XmlGrammar *grammar, uint8_t *block, int length)


MAX_PHRASES = XML_MAX_PHRASES
MAX_RULES = XML_MAX_RULES
MAX_DICTIONARY = MIX_MAX_DICTIONARY
WEIGHT_BYTES = MIX_WEIGHT_BYTES


def is_markup(const uint8_t[::1] block not None):
    return 0 < block.shape[0] <= XML_BLOCK and xml_is_markup(&block[0], block.shape[0]) != 0


cdef class _Scratch:
    cdef MixCoder *coder

    def __cinit__(self):
        self.coder = mix_coder_new()
        if not self.coder:
            raise MemoryError

    def __dealloc__(self):
        free(self.coder)


cdef class Kernel:
    cdef XmlGrammar grammar
    cdef MixModel *model
    cdef list strings  # The grammar points into these.
    cdef list spare  # Scratch space that no thread is using.

    def __cinit__(self, phrases, rules, dictionary, bytes weights):
        cdef bytes text, element, attribute
        cdef const uint8_t *stored = NULL
        if weights is not None and len(weights) != MIX_WEIGHT_BYTES:
            raise CodecError("malformed xml model: wrong size")
        self.strings, self.spare = [], []
        for text in phrases:
            self.strings.append(text)
            xml_add_phrase(&self.grammar, text, len(text))
        for element, attribute, source, text in rules:
            self.strings.append(text)
            owner, name = xml_hash(element, len(element)), xml_hash(attribute, len(attribute))
            xml_add_rule(&self.grammar, owner, name, source, text, len(text))
        if weights is not None:
            stored = weights
        self.model = mix_model_new(sum(map(len, dictionary)), stored)
        if not self.model:
            raise MemoryError
        for text in dictionary:
            self.study(text, False)

    def __dealloc__(self):
        free(self.model)

    cdef _Scratch borrow(self):
        return self.spare.pop() if self.spare else _Scratch()

    cdef study(self, bytes block, bint training):
        cdef _Scratch scratch = self.borrow()
        cdef uint8_t *data = block
        cdef int length = min(len(block), XML_BLOCK)
        with nogil:
            if training:
                mix_begin_training(scratch.coder, self.model)
            else:
                mix_begin_priming(scratch.coder, self.model)
            xml_walk(scratch.coder, &self.grammar, data, length)
            mix_end(scratch.coder)
        self.spare.append(scratch)

    def train(self, bytes block not None):
        self.study(block, True)

    def weights(self):
        cdef bytearray out = bytearray(MIX_WEIGHT_BYTES)
        mix_save_weights(self.model, out)
        return bytes(out)

    def encode(self, bytes block not None, limit):
        cdef uint8_t out[2 * XML_BLOCK]
        cdef uint8_t *data = block
        cdef int length, room = max(0, min(limit, 2 * XML_BLOCK)), size
        if len(block) > XML_BLOCK:
            return None
        cdef _Scratch scratch = self.borrow()
        length = len(block)
        with nogil:
            mix_begin_encoding(scratch.coder, self.model, out, room)
            size = mix_end(scratch.coder) if xml_walk(scratch.coder, &self.grammar, data, length) else -1
        self.spare.append(scratch)
        return out[:size] if size >= 0 else None

    def decode(self, bytes payload not None, length):
        cdef uint8_t out[XML_BLOCK]
        cdef const uint8_t *data = payload
        if not 0 <= length <= XML_BLOCK or len(payload) > 2 * XML_BLOCK:
            raise CodecError("malformed xml stream: impossible size")
        cdef int size = len(payload), wanted = length, good
        cdef _Scratch scratch = self.borrow()
        with nogil:
            mix_begin_decoding(scratch.coder, self.model, data, size)
            good = xml_walk(scratch.coder, &self.grammar, out, wanted) and mix_end(scratch.coder) == 0
        self.spare.append(scratch)
        if not good:
            raise CodecError("malformed xml stream: a symbol stands for nothing, or for too much")
        return out[:wanted]
