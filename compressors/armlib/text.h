/* The tokenizer for text and scripts: bytes, with notes on the word, the line and the brackets so far. */
#pragma once
#include "data.h"

/* Carried: where this line and the one before start, the open brackets (two bits each), and whether the line has more than blanks. */
enum { TEXT_LINE, TEXT_ABOVE, TEXT_BRACKETS, TEXT_INDENTED };

/* Letters, digits, the underscore and all that is not ASCII. */
INLINE uint32_t is_letter(uint32_t byte) {
    static const uint32_t LETTERS[8] = {0, 0x03FF0000, 0x87FFFFFE, 0x07FFFFFE, ~0u, ~0u, ~0u, ~0u};
    return LETTERS[byte >> 5] >> (byte & 31) & 1;
}

/* Note 2 is the innermost bracket and a mood: 1 or 2 between quotes, 3 in a comment. A mood ends with its line. */
INLINE void script_punctuate(Scanner *s, uint32_t byte) {
    static const uint8_t ROLES[128] = {['('] = 1, ['['] = 2, ['{'] = 3, ['"'] = 5, ['\''] = 6, ['#'] = 7,
                                       [')'] = 8, [']'] = 8, ['}'] = 8, ['\n'] = 12};
    uint32_t *carried = s->carried, role = byte < 128 ? ROLES[byte] : 0, mood = s->notes[2] >> 2;
    if (!role) return;
    if (role < 4) carried[TEXT_BRACKETS] = carried[TEXT_BRACKETS] << 2 | role;
    else if (role < 8) mood = !mood ? role - 4 : mood == role - 4 && mood != 3 ? 0 : mood;
    else if (role == 8) carried[TEXT_BRACKETS] >>= 2;
    else mood = 0, carried[TEXT_ABOVE] = carried[TEXT_LINE], carried[TEXT_LINE] = s->at, carried[TEXT_INDENTED] = 0;
    s->notes[2] = mood << 2 | (carried[TEXT_BRACKETS] & 3);
}

INLINE void script_expect(Scanner *s, const uint8_t *p) {
    uint32_t *carried = s->carried, last = s->at ? p[-1] : '\n', letter = -is_letter(last);
    carried[TEXT_INDENTED] |= last > ' ';
    script_punctuate(s, last);
    uint32_t line = carried[TEXT_LINE], column = s->at - line, above = carried[TEXT_ABOVE] + column, word = s->notes[1] & 7;
    s->hint = above < line ? (uint32_t)(p - s->at)[above] << 24 : 0;
    if (carried[TEXT_INDENTED]) {
        s->notes[0] = column < 64 ? 1 + column / 16 : column < 82 ? 5 + (column - 64) / 2 : 14;
        s->notes[1] = (s->notes[1] < 8 ? word + (word < 7) : 1) & letter;
    } else {
        s->notes[0] = 0;
        s->notes[1] = 8 + column % 4 + 4 * (line > 1 && ((p - column)[-2] == ':' || (p - column)[-2] == '{'));
    }
    s->topic = (s->topic << 8 | last) & 0xFFFF;
    s->echo = (s->notes[1] - 2u < 6 ? s->echo * 0x2F0B4C47 : 0) + last; /* The word so far. */
}
BYTE_UNITS(script)
