# distutils: libraries = deflate
"""libdeflate on a whole batch. Taking the GIL back after each block would cost as much as the block."""

from libc.stdint cimport uint8_t
from libc.stdlib cimport calloc, free


cdef extern from "<libdeflate.h>" nogil:
    struct libdeflate_compressor
    libdeflate_compressor *libdeflate_alloc_compressor(int level)
    size_t libdeflate_deflate_compress_bound(libdeflate_compressor *, size_t size)
    size_t libdeflate_deflate_compress(libdeflate_compressor *, const void *, size_t, void *, size_t)
    void libdeflate_free_compressor(libdeflate_compressor *)

cdef extern from "compressors/deflate/noise.h" nogil:
    bint tncfs_deflate_cannot_shrink(const uint8_t *data, size_t size)

cdef struct Job:
    const uint8_t *data
    size_t size
    bint must_shrink
    size_t start  # Where its payload goes in the output.
    size_t length  # First the room there, and then the payload's length, or 0 for none.


def is_noise(bytes block not None):
    return tncfs_deflate_cannot_shrink(block, len(block))


def compress(blocks, limits, int level):
    cdef list held = [bytes(block) for block in blocks]
    cdef size_t at, count = len(held), room = 0
    cdef bytes data
    cdef char *out = NULL
    cdef Job *job
    cdef Job *jobs = <Job *>calloc(count + 1, sizeof(Job))
    cdef libdeflate_compressor *compressor = libdeflate_alloc_compressor(level)
    try:
        if not jobs or not compressor:
            raise MemoryError
        for at in range(count):
            data = held[at]
            job = &jobs[at]
            job.data = data
            job.size = len(data)
            job.must_shrink = limits[at] < len(data)
            job.start = room
            job.length = libdeflate_deflate_compress_bound(compressor, job.size)
            room += job.length
        out = <char *>calloc(room + 1, 1)
        if not out:
            raise MemoryError
        with nogil:
            for at in range(count):
                job = &jobs[at]
                if job.must_shrink and tncfs_deflate_cannot_shrink(job.data, job.size):
                    job.length = 0
                else:
                    job.length = libdeflate_deflate_compress(
                        compressor, job.data, job.size, out + job.start, job.length
                    )
        return [(out + jobs[at].start)[: jobs[at].length] or None for at in range(count)]
    finally:
        libdeflate_free_compressor(compressor)
        free(out)
        free(jobs)
