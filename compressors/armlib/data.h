/* Tokenizers for the rest of a program: tables of words, and strings of bytes. */
#pragma once
#include "scanner.h"

enum { DELTA = 1 }; /* The second kind of word. */
static const uint8_t RECORD_WORDS[STRIDES] = {1, 2, 3, 4, 6, 8};

INLINE uint32_t word_before(const Scanner *s, const uint8_t *p, uint32_t words, int big) {
    return s->at < 4 * words ? 0 : big ? load32_big(p - 4 * words) : load32(p - 4 * words);
}

INLINE uint32_t gap_bits(uint32_t a, uint32_t b) { return bit_length(a - b < b - a ? a - b : b - a); }

/* Finds the table's record size. A column that has been moving in small steps is coded as steps. */
INLINE void expect_word(Scanner *s, const uint8_t *p, int big) {
    int best = 0;
    uint32_t last = word_before(s, p, 1, big);
    for (int i = 0; i < STRIDES; i++) {
        s->misfit[i] += 16 * gap_bits(last, word_before(s, p, 1 + RECORD_WORDS[i], big)) - s->misfit[i] / 16;
        if (s->misfit[i] + s->misfit[i] / 8 < s->misfit[best]) best = i;
    }
    uint32_t stride = RECORD_WORDS[best];
    uint32_t above = word_before(s, p, stride, big), second = word_before(s, p, 2 * stride, big);
    uint32_t third = word_before(s, p, 3 * stride, big), size = gap_bits(above, 0);
    int steps = above != second && second != third && gap_bits(above, second) + 4 < size && gap_bits(second, third) + 4 < size;
    s->kind = steps ? DELTA : PLAIN;
    s->carried[0] = steps ? above : 0;
    s->hint = steps ? above - second : above;
    s->notes[0] = best << 1 | (above == second);
    s->notes[1] = (gap_bits(s->hint, 0) + 2) / 3;
    s->notes[2] = s->at / 4 % stride;
    s->topic = s->notes[2] << 2;
}

INLINE uint32_t words_map(Scanner *s, uint32_t word, int encode) { return add_or_undo(word, -s->carried[0], encode); }
INLINE void words_expect(Scanner *s, const uint8_t *p) { expect_word(s, p, 0); }
INLINE void words_big_expect(Scanner *s, const uint8_t *p) { expect_word(s, p, 1); }
WORD_UNITS(words, words_map, load32, store32)
WORD_UNITS(words_big, words_map, load32_big, store32_big)

/* For a layout whose units are bytes. */
#define BYTE_UNITS(name)                                                                                 \
    INLINE uint32_t name##_length(const Scanner *s, uint32_t tokens) { return (void)s, (void)tokens, 2; } \
    INLINE uint32_t name##_read(Scanner *s, const uint8_t *p, uint32_t *size) {                          \
        return (void)s, *size = 1, (uint32_t)*p << 24;                                                   \
    }                                                                                                    \
    INLINE uint32_t name##_write(Scanner *s, uint8_t *p, uint32_t tokens) { return (void)s, *p = tokens >> 24, 1; }

INLINE void bytes_expect(Scanner *s, const uint8_t *p) {
    uint32_t last = s->at ? p[-1] : 0;
    s->topic = (s->topic << 8 | last) & 0xFFFF, s->echo = last;
    s->hint = s->at >= 16 ? (uint32_t)p[-16] << 24 : 0;
    s->notes[0] = s->at % 8;
    s->notes[1] = last < 32 || last > 126 ? 0 : s->notes[1] + (s->notes[1] < 15); /* The string's length. */
    s->notes[2] = last ? s->notes[2] + (s->notes[2] < 15) : 0;
}
BYTE_UNITS(bytes)
