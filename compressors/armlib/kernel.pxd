# What _coding.pyx and _growing.pyx both need of ARMlib's C.

from libc.stdint cimport uint8_t, uint32_t


cdef extern from "compressors/support/memory.h" nogil:
    void *allocate_lines(size_t size)

cdef extern from "compressors/armlib/decoder/decode.h" nogil:
    enum: BLOCK, GENERATION, LAYOUTS, MAX_NODES, MAX_PIECES, MAX_TREES, PADDING

    ctypedef struct Scanner:
        pass

    ctypedef struct Piece:
        uint32_t size

    ctypedef struct Dictionary:
        Piece *pieces
        uint32_t count, visible

    ctypedef struct Context:
        Scanner scanner
        uint32_t visible

    ctypedef struct Job:
        const uint8_t *stream
        size_t stream_size
        uint8_t *block
        uint32_t size, offset

    size_t tncfs_armlib_dictionary_memory(int layout, uint32_t pieces, uint32_t units)
    Dictionary *tncfs_armlib_dictionary_start(void *memory, int layout, uint32_t pieces, uint32_t units)
    bint tncfs_armlib_dictionary_add(
        Dictionary *, int layout, Scanner *, const uint8_t *, uint32_t size, uint32_t offset
    )
    bint tncfs_armlib_dictionary_finish(Dictionary *)

cdef extern from "compressors/armlib/encoder/encode.h" nogil:
    ctypedef struct Input:
        Context context
        uint8_t *block

    void tncfs_armlib_input_start(
        Input *, const Dictionary *, const uint8_t *, uint32_t size, uint32_t offset
    )


cdef inline bint add_piece(Dictionary *dictionary, int layout, Input *scratch, const Job *job) noexcept nogil:
    """Appends a job's block to a dictionary. False if it has more units than the dictionary has room for."""
    tncfs_armlib_input_start(scratch, NULL, job.block, job.size, job.offset)
    return tncfs_armlib_dictionary_add(
        dictionary, layout, &scratch.context.scanner, scratch.block, job.size, job.offset
    )


cdef inline int describe_block(Job *job, bytes block, offset) except -1:
    """Points a job at a block, which the caller must keep alive."""
    if len(block) > BLOCK:
        raise ValueError("the block is too long")
    job.block = block
    job.size = len(block)
    job.offset = offset & 0xFFFFFFFF
    return 0
