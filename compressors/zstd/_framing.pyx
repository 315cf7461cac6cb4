"""Python's door to framing.h."""

from libc.stdint cimport uint8_t, uint32_t

from ..coder import CodecError


cdef extern from "compressors/zstd/framing.h" nogil:
    enum: HEADERS_SIZE, MAX_BODY, MAX_MODEL_SIZE

    ctypedef struct Dictionaries:
        uint32_t count
        const uint8_t **contents
        uint32_t *sizes

    const char *tncfs_zstd_parse(Dictionaries *, const uint8_t *content, size_t size)
    size_t tncfs_zstd_make_frame(
        uint8_t *frame, uint32_t *dictionary, uint32_t count, const uint8_t *payload, size_t size
    )

MODEL_LIMIT = MAX_MODEL_SIZE
HEADER_BYTES = HEADERS_SIZE


def split_dictionaries(bytes content not None):
    cdef Dictionaries found
    cdef const char *fault = tncfs_zstd_parse(&found, content, len(content))
    if fault:
        raise CodecError(f"malformed zstd model: {fault.decode()}")
    return [found.contents[i][: found.sizes[i]] for i in range(found.count)]


def framed(bytes payload not None, uint32_t count):
    """The number of the payload's dictionary among `count`, and a frame that the zstd library takes."""
    cdef uint8_t frame[HEADERS_SIZE + MAX_BODY]
    cdef uint32_t dictionary
    cdef size_t size = tncfs_zstd_make_frame(frame, &dictionary, count, payload, len(payload))
    if not size:
        raise CodecError("malformed zstd stream: too long, or no such dictionary")
    return dictionary, frame[:size]
