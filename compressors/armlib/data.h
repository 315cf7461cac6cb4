/* Tokenizers for the rest of a program: tables of words, and strings of bytes. */
#pragma once
#include "scanner.h"

static const uint8_t RECORD_WORDS[STRIDES] = {1, 2, 3, 4, 6, 8};

INLINE uint32_t word_before(const Scanner *s, const uint8_t *data, uint32_t words) {
    return s->at >= 4 * words ? load32(data + s->at - 4 * words) : 0;
}

INLINE uint32_t gap_bits(uint32_t a, uint32_t b) { return bit_length(a - b < b - a ? a - b : b - a); }

/* Finds the table's record size. A column that has been moving in small steps is coded as steps. */
INLINE void words_expect(Scanner *s, const uint8_t *data) {
    int best = 0;
    uint32_t last = word_before(s, data, 1);
    for (int i = 0; i < STRIDES; i++) {
        s->misfit[i] += 16 * gap_bits(last, word_before(s, data, 1 + RECORD_WORDS[i])) - s->misfit[i] / 16;
        if (s->misfit[i] + s->misfit[i] / 8 < s->misfit[best]) best = i;
    }
    uint32_t stride = RECORD_WORDS[best];
    uint32_t above = word_before(s, data, stride), second = word_before(s, data, 2 * stride);
    uint32_t third = word_before(s, data, 3 * stride), size = gap_bits(above, 0);
    int steps = above != second && second != third && gap_bits(above, second) + 4 < size && gap_bits(second, third) + 4 < size;
    s->kind = steps ? DELTA : PLAIN;
    s->base = steps ? above : 0;
    s->hint = steps ? above - second : above;
    s->notes[0] = best << 1 | (above == second);
    s->notes[1] = (gap_bits(s->hint, 0) + 2) / 3;
    s->notes[2] = s->at / 4 % stride;
}

INLINE void bytes_expect(Scanner *s, const uint8_t *data) {
    uint32_t last = s->at ? data[s->at - 1] : 0;
    s->hint = s->at >= 16 ? (uint32_t)data[s->at - 16] << 24 : 0;
    s->notes[0] = s->at % 8;
    s->notes[1] = last < 32 || last > 126 ? 0 : s->notes[1] + (s->notes[1] < 15); /* The string's length. */
    s->notes[2] = last ? s->notes[2] + (s->notes[2] < 15) : 0;
}
