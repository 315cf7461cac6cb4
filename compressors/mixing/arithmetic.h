/* A binary arithmetic coder without carries. A payload is read as if endless zeros followed it. */
#ifndef MIXING_ARITHMETIC_H
#define MIXING_ARITHMETIC_H

#include <stdint.h>

typedef struct {
    uint32_t low, high, value;
    const uint8_t *in;
    uint8_t *out;
    int at, size;
    int needed; /* bytes written, up to the last that is not zero */
} MixRange;

/* Values up to the result mean a 1, whose probability is `one` / 65536. */
static inline uint32_t mix_range_split(const MixRange *range, int one) {
    return range->low + (uint32_t)((uint64_t)(range->high - range->low) * one >> 16);
}

static inline void mix_range_put(MixRange *range, uint8_t byte) {
    if (range->at < range->size) range->out[range->at] = byte;
    range->at++;
    if (byte) range->needed = range->at;
}

static inline void mix_range_encode(MixRange *range, int one, int bit) {
    uint32_t split = mix_range_split(range, one);
    range->high = bit ? split : range->high, range->low = bit ? range->low : split + 1;
    for (; !((range->low ^ range->high) >> 24); range->low <<= 8, range->high = range->high << 8 | 0xFF)
        mix_range_put(range, range->low >> 24);
}

/* The payload's size, or -1 if it did not fit. */
static inline int mix_range_close(MixRange *range) {
    mix_range_put(range, (range->low + 0xFFFFFF) >> 24);
    return range->needed > range->size ? -1 : range->needed;
}

static inline void mix_range_get(MixRange *range) {
    range->value = range->value << 8 | (range->at < range->size ? range->in[range->at++] : 0);
}

static inline void mix_range_open(MixRange *range, const uint8_t *payload, int size) {
    *range = (MixRange){.high = UINT32_MAX, .in = payload, .size = size};
    for (int i = 0; i < 4; i++) mix_range_get(range);
}

static inline int mix_range_decode(MixRange *range, int one) {
    uint32_t split = mix_range_split(range, one);
    int bit = range->value <= split;
    range->high = bit ? split : range->high, range->low = bit ? range->low : split + 1;
    for (; !((range->low ^ range->high) >> 24); range->low <<= 8, range->high = range->high << 8 | 0xFF)
        mix_range_get(range);
    return bit;
}

#endif
