# The calls of mixing.h. Name the header with your walk in a `cdef extern from` block of your own.

from libc.stdint cimport uint8_t, uint32_t

cdef extern from "compressors/support/memory.h" nogil:
    void *allocate_lines(size_t size)

cdef extern from * nogil:
    enum:
        MIX_WEIGHT_BYTES
        MIX_MAX_DICTIONARY

    ctypedef struct MixModel:
        pass

    ctypedef struct MixCoder:
        pass

    ctypedef struct MixStored:
        uint32_t size

    size_t mix_model_size(uint32_t size)
    void mix_save_weights(const MixModel *model, uint8_t *out)
    void mix_begin_priming(MixCoder *coder, MixModel *model)
    void mix_begin_training(MixCoder *coder, MixModel *model)
    void mix_begin_encoding(MixCoder *coder, MixModel *model, uint8_t *out, int limit)
    void mix_begin_decoding(MixCoder *coder, MixModel *model, const uint8_t *payload, int size)
    int mix_end(MixCoder *coder)
