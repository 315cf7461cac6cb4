"""Python's door to the XML block coder, which runs without the GIL."""

from libc.stdint cimport uint8_t
from libc.stdlib cimport free

from compressors.mixing.mixing cimport *

from ...coder import CodecError


cdef extern from "compressors/xml/block/markup.h" nogil:
    bint tncfs_xml_is_markup(const uint8_t *block, int length)

cdef extern from "compressors/xml/block/kernel/xml.h" nogil:
    enum: XML_BLOCK, XML_MAX_BLOCKS, XML_MAX_MODEL, XML_MAX_PAYLOAD, XML_MAX_PHRASES, XML_MAX_RULES

    ctypedef struct Grammar:
        pass

    ctypedef struct XmlModel:
        Grammar grammar
        MixStored stored
        MixModel *mixing

    const char *tncfs_xml_parse(XmlModel *, const uint8_t *content, size_t size)
    void tncfs_xml_load(XmlModel *, void *memory, MixCoder *)
    int tncfs_xml_walk(MixCoder *, const Grammar *, uint8_t *block, int length)
    bint tncfs_xml_decode(
        const XmlModel *, MixCoder *, const uint8_t *payload, size_t size, uint8_t *block, int length
    )

MAX_PHRASES = XML_MAX_PHRASES
MAX_RULES = XML_MAX_RULES
MAX_BLOCKS = XML_MAX_BLOCKS
MAX_MODEL = XML_MAX_MODEL
MAX_DICTIONARY = MIX_MAX_DICTIONARY
WEIGHT_BYTES = MIX_WEIGHT_BYTES


def is_markup(block):
    cdef bytes data = bytes(block)
    return len(data) <= XML_BLOCK and tncfs_xml_is_markup(data, len(data))


cdef class _Scratch:
    """One thread's working memory."""

    cdef MixCoder *coder

    def __cinit__(self):
        self.coder = <MixCoder *>allocate_lines(sizeof(MixCoder))
        if not self.coder:
            raise MemoryError

    def __dealloc__(self):
        free(self.coder)


cdef class Kernel:
    """An unpacked model, loaded. Several threads may encode and decode with it at once."""

    cdef XmlModel model
    cdef void *memory
    cdef bytes content  # The model points into it.
    cdef list spare  # Scratch space that no thread is using.

    def __cinit__(self, bytes content not None):
        cdef const char *fault = tncfs_xml_parse(&self.model, content, len(content))
        if fault:
            raise CodecError(f"malformed xml model: {fault.decode()}")
        cdef _Scratch scratch = _Scratch()
        self.content = content
        self.spare = [scratch]
        self.memory = allocate_lines(mix_model_size(self.model.stored.size))
        if not self.memory:
            raise MemoryError
        with nogil:
            tncfs_xml_load(&self.model, self.memory, scratch.coder)

    def __dealloc__(self):
        free(self.memory)

    cdef _Scratch borrow(self):
        return self.spare.pop() if self.spare else _Scratch()

    def train(self, bytes block not None):
        cdef _Scratch scratch = self.borrow()
        cdef uint8_t *data = block
        cdef int length = min(len(block), XML_BLOCK)
        with nogil:
            mix_begin_training(scratch.coder, self.model.mixing)
            tncfs_xml_walk(scratch.coder, &self.model.grammar, data, length)
        self.spare.append(scratch)

    def weights(self):
        cdef uint8_t out[MIX_WEIGHT_BYTES]
        mix_save_weights(self.model.mixing, out)
        return out[:MIX_WEIGHT_BYTES]

    def encode(self, bytes block not None, limit):
        if len(block) > XML_BLOCK:
            return None
        cdef uint8_t out[XML_MAX_PAYLOAD]
        cdef uint8_t *data = block
        cdef int length = len(block)
        cdef int room = max(0, min(limit, XML_MAX_PAYLOAD))
        cdef int size
        cdef _Scratch scratch = self.borrow()
        with nogil:
            mix_begin_encoding(scratch.coder, self.model.mixing, out, room)
            size = tncfs_xml_walk(scratch.coder, &self.model.grammar, data, length)
        self.spare.append(scratch)
        return out[:size] if size >= 0 else None

    def decode(self, bytes payload not None, length):
        if not 0 <= length <= XML_BLOCK:
            raise CodecError("malformed xml stream: impossible size")
        cdef uint8_t out[XML_BLOCK]
        cdef const uint8_t *data = payload
        cdef size_t size = len(payload)
        cdef int wanted = length
        cdef bint sound
        cdef _Scratch scratch = self.borrow()
        with nogil:
            sound = tncfs_xml_decode(&self.model, scratch.coder, data, size, out, wanted)
        self.spare.append(scratch)
        if not sound:
            raise CodecError("malformed xml stream: a symbol stands for nothing, or for too much")
        return out[:wanted]
