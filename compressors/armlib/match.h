/* A match is an earlier unit that may come again, because the units before it were like the latest ones.
 * It is followed through slips, since code and text that differ in one field often go on alike.
 *
 * Units are numbered from MARGIN, with zeros before them. They are bytes if `bytewise`, else 32 bits of tokens.
 */
#pragma once
#include "scanner.h"

enum { MARGIN = 16, SETTLED = 200 }; /* From this score on, no better match is looked for. */

typedef struct {
    uint32_t at;    /* 0 without a match */
    uint32_t score; /* Below 256: how often it was right, the latest units counting most. */
    uint32_t run;   /* Units since its last slip. */
    uint32_t guess, grade;
} Match;

INLINE uint32_t hash32(uint32_t key) { return key * 0x9E3779B1u; }
INLINE uint32_t stir(uint32_t key) { return key = hash32(key), hash32(key ^ key >> 15); }

INLINE uint32_t unit_at(const void *units, int bytewise, uint32_t at) {
    return bytewise ? (uint32_t)((const uint8_t *)units)[at] << 24 : ((const uint32_t *)units)[at];
}

INLINE void unit_put(void *units, int bytewise, uint32_t at, uint32_t tokens) {
    if (bytewise) ((uint8_t *)units)[at] = tokens >> 24;
    else ((uint32_t *)units)[at] = tokens;
}

/* A trail is the last two units, or the last eight bytes. */
INLINE uint64_t lengthen(uint64_t trail, int bytewise, uint32_t tokens) { return bytewise ? trail << 8 | tokens >> 24 : trail << 32 | tokens; }

INLINE void match_follow(Match *m, int bytewise, uint32_t tokens, uint32_t end) {
    const uint32_t shift = bytewise ? 3 : 2;
    if (sizeof(void *) < 8 && !m->at) return; /* The same result. Where blocks take turns, a branch costs more. */
    const uint32_t right = -(uint32_t)(m->guess == tokens);
    m->score += (right & 256 >> shift) - ((m->score + (1 << shift) - 1) >> shift), m->run = (m->run + 1) & right;
    if (sizeof(void *) < 8) {
        if (++m->at >= end || m->score < 8) m->at = m->score = m->run = 0;
        return;
    }
    const uint32_t alive = -(uint32_t)((m->at != 0) & (m->at + 1 < end) & (m->score >= 8));
    m->at = (m->at + 1) & alive, m->score &= alive, m->run &= alive;
}

/* Moves to `candidate` of `theirs` if the units before it are more like those before `at` of `ours`. */
INLINE void match_consider(Match *m, int bytewise, const void *theirs, uint32_t candidate, const void *ours, uint32_t at, uint32_t order) {
    static const uint8_t BYTE_WEIGHTS[16] = {5, 5, 6, 6, 7, 8, 10, 11, 13, 14, 16, 19, 21, 24, 28, 32};
    static const uint32_t WORD_WEIGHTS[8] = {9, 11, 15, 20, 27, 36, 48, 64};
    uint32_t score = 0;
    if (!candidate || candidate == m->at) return;
    if (bytewise) {
        const uint8_t *one = (const uint8_t *)theirs + candidate - 16, *other = (const uint8_t *)ours + at - 16;
        uint8_t sum = 0;
#pragma GCC unroll 1
        for (int i = 0; i < 16; i++) sum += BYTE_WEIGHTS[i] & -(one[i] == other[i]);
        score = sum;
    } else {
        const uint32_t *one = (const uint32_t *)theirs + candidate - 8, *other = (const uint32_t *)ours + at - 8;
#pragma GCC unroll 1
        for (int i = 0; i < 8; i++) score += WORD_WEIGHTS[i] & -(uint32_t)(one[i] == other[i]);
    }
    const int better = score > m->score;
    m->at = better ? candidate : m->at, m->score = better ? score : m->score, m->run = better ? order : m->run;
}

/* Grades: 0 without a match; 1 to 3 after a slip, and 4 to 11 otherwise, by score. */
INLINE void match_guess(Match *m, int bytewise, const void *units) {
    static const uint8_t GRADES[2][16] = {{1, 1, 1, 1, 1, 2, 2, 2, 2, 3, 3, 3, 3, 3, 3, 3}, {4, 4, 4, 4, 4, 5, 5, 6, 6, 7, 7, 8, 8, 9, 10, 11}};
    m->guess = unit_at(units, bytewise, m->at);
    m->grade = m->at ? GRADES[m->run != 0][m->score >> 4] : 0;
}
