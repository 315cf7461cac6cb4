/* The range coder: a 64-bit interval that is cut in 2^15 parts for each symbol and refilled 32 bits at a
 * time. A stream is a big-endian fraction. The decoder reads zeros past its end, so none are stored.
 */
#pragma once
#include "scanner.h"

enum { PROBABILITY_BITS = 15 };

typedef struct {
    uint64_t low, range;
    uint8_t *out;
    size_t size, capacity; /* Bytes past the capacity are dropped. */
    int overflowed;        /* One of those was not zero. */
} Encoder;

typedef struct {
    uint64_t code, range;
    const uint8_t *in, *end;
} Decoder;

INLINE Encoder encoder_start(uint8_t *out, size_t capacity) { return (Encoder){0, ~0ull, out, 0, capacity, 0}; }

INLINE void encoder_add(Encoder *e, uint64_t amount) {
    e->low += amount;
    if (__builtin_expect(e->low < amount, 0)) {
        if (e->size > e->capacity) e->overflowed = 1;
        else for (size_t i = e->size; i-- && !++e->out[i];) {}
    }
}

INLINE void encoder_shift(Encoder *e) {
    for (int i = 0; i < 4; i++, e->size++, e->low <<= 8) {
        if (e->size < e->capacity) e->out[e->size] = e->low >> 56;
        else e->overflowed |= e->low >> 56 != 0;
    }
    e->range <<= 32;
}

INLINE void encoder_put(Encoder *e, uint32_t start, uint32_t width) {
    uint64_t step = e->range >> PROBABILITY_BITS;
    encoder_add(e, step * start);
    e->range = step * width;
    if (e->range >> 32 == 0) encoder_shift(e);
}

/* Ends on the number in the interval with the most trailing zero bytes. Gives the size, or -1. */
static long encoder_finish(Encoder *e) {
    uint64_t mask = ~0ull;
    while ((-e->low & mask) >= e->range) mask >>= 8;
    encoder_add(e, -e->low & mask);
    encoder_shift(e);
    if (e->overflowed) return -1;
    size_t size = e->size < e->capacity ? e->size : e->capacity;
    while (size && !e->out[size - 1]) size--;
    return size;
}

INLINE void decoder_shift(Decoder *d) {
    uint32_t word = 0;
    if (d->end - d->in >= 4) word = __builtin_bswap32(load32(d->in)), d->in += 4;
    else for (int i = 0; i < 4; i++) word = word << 8 | (d->in < d->end ? *d->in++ : 0);
    d->code = d->code << 32 | word;
}

INLINE Decoder decoder_start(const uint8_t *in, size_t size) {
    Decoder d = {0, ~0ull, in, in + size};
    decoder_shift(&d), decoder_shift(&d);
    return d;
}

/* Which of the parts the stream points to. A damaged stream may point past the last. */
INLINE uint64_t decoder_peek(const Decoder *d) { return d->code / (d->range >> PROBABILITY_BITS); }

INLINE void decoder_move(Decoder *d, uint64_t code, uint64_t range) {
    d->code = code, d->range = range;
    if (__builtin_expect(range >> 32 == 0, 0)) decoder_shift(d), d->range <<= 32;
}

INLINE void decoder_take(Decoder *d, uint32_t start, uint32_t width) {
    uint64_t step = d->range >> PROBABILITY_BITS;
    decoder_move(d, d->code - step * start, step * width);
}

/* Takes a symbol of two, of which 1 has the first `one` parts. */
INLINE uint32_t decoder_bit(Decoder *d, uint32_t one) {
    const uint64_t split = (d->range >> PROBABILITY_BITS) * one;
    if (d->code < split) return decoder_move(d, d->code, split), 1;
    return decoder_move(d, d->code - split, (d->range & -(1ull << PROBABILITY_BITS)) - split), 0;
}
