/* Predicts the next byte from an earlier place that the same bytes led up to. A match survives a wrong
 * guess, because records that differ in one field go on alike. */
#ifndef MIXING_MATCH_H
#define MIXING_MATCH_H

#include "../support/portable.h"

#define MIX_MARGIN 32 /* Zeros before a text, and the farthest that a match is compared backwards. */
#define MIX_ORDERS 3
#define MIX_GRADES 5

typedef struct {
    uint32_t at, length; /* at is 0 without a match */
    uint8_t misses;      /* a bit for each of the last guesses */
    uint8_t state, grade;
    int expected; /* 256 + the byte, or 0 */
} MixMatch;

static inline uint64_t mix_word(const uint8_t *at) {
    uint64_t word;
    memcpy(&word, at, sizeof word);
#if __BYTE_ORDER__ == __ORDER_BIG_ENDIAN__
    word = __builtin_bswap64(word);
#endif
    return word;
}

/* Where the table of places keeps the 3, 8 or 24 bytes before `now`. */
static inline uint32_t mix_place(const uint8_t *now, int order, int bits) {
    const uint64_t factor = 0x9E3779B97F4A7C15u;
    uint64_t key = mix_word(now - 8) >> (order ? 0 : 40);
    if (order == 2) key += (mix_word(now - 24) * factor + mix_word(now - 16)) * factor + 1;
    return (uint32_t)((key ^ key >> 29) * factor >> (64 - bits));
}

static inline uint32_t mix_common(const uint8_t *one, const uint8_t *other) {
    for (int length = 0; length < MIX_MARGIN; length += 8) {
        uint64_t difference = mix_word(one - length - 8) ^ mix_word(other - length - 8);
        if (difference) return length + __builtin_clzll(difference) / 8;
    }
    return MIX_MARGIN;
}

/* Moves to a longer match if `places` knows one, and makes the guess. Unless 0, `record` is entered there. */
static inline void mix_seek(MixMatch *match, const uint8_t *text, uint32_t end, uint32_t *places, int bits,
                            const uint8_t *now, uint32_t record) {
    if (match->at >= end) match->at = match->length = 0;
    for (int order = 0; order < MIX_ORDERS; order++) {
        uint32_t *place = places + mix_place(now, order, bits);
        if (match->length < MIX_MARGIN && *place && *place < end) {
            uint32_t length = mix_common(text + *place, now);
            if (length >= 3 && length > match->length)
                match->at = *place, match->length = length, match->misses = 0;
        }
        if (record) *place = record;
    }
    uint32_t length = match->length, misses = __builtin_popcount(match->misses);
    uint32_t rank = length < 16    ? length
                    : length < 32  ? 12 + length / 4
                    : length < 384 ? 19 + length / 32
                                   : 31;
    match->state = (uint8_t)(rank << 3 | (misses < 2 ? misses + 1 : 3) << 1);
    match->grade = 1 + (length >= 4) + (length >= 12) + (length >= 32);
    match->expected = match->at ? 256 | text[match->at] : 0;
}

/* `actual` is 256 + the byte. */
static inline void mix_follow(MixMatch *match, int actual) {
    if (!match->at) return;
    int hit = match->expected == actual;
    match->at++, match->length = hit ? match->length + 1 : 0,
                 match->misses = (uint8_t)(match->misses << 1 | !hit);
    if (match->misses == 0xFF) match->at = 0;
}

#endif
