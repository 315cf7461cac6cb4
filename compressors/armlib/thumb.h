/* The Thumb-2 tokenizer. A 32-bit instruction is eight tokens, with its first halfword on top.
 * A 16-bit one is five, so that each 3-bit register is a token and can be compared with other tokens.
 */
#pragma once
#include "a32.h"

/* True of an instruction's first halfword and of its tokens alike, given their top eight bits. */
INLINE int thumb_is_wide(uint32_t top) { return top >= 0xE8; }

INLINE uint32_t thumb_narrow_fields(uint32_t word, uint32_t top, int encode) {
    if (top >> 2 == 0x11) /* add, cmp, mov and bx with high registers */
        return FIELD(15, 8, 12) | FIELD(6, 3, 4) | FIELD(7, 7, 3) | FIELD(2, 0, 0);
    if (top >> 5 == 1 || top >> 3 == 9 || top >> 4 == 9 || top >> 4 == 0xA || top >> 4 == 0xC) /* rd, imm8 */
        return FIELD(15, 11, 15) | FIELD(7, 0, 4) | FIELD(10, 8, 0);
    if (top < 0x90) /* two or three low registers */
        return FIELD(15, 9, 13) | FIELD(8, 6, 8) | FIELD(5, 3, 4) | FIELD(2, 0, 0);
    if ((top & 0xF5) == 0xB1) /* cbz, cbnz */
        return FIELD(15, 8, 12) | FIELD(7, 3, 4) | FIELD(2, 0, 0);
    return FIELD(15, 8, 12) | FIELD(7, 0, 0);
}

/* Between a 16-bit instruction and its five tokens, the low 20 bits here. */
INLINE uint32_t thumb_narrow(Scanner *s, uint32_t word, int encode) {
    uint32_t pc = s->at + 4, top = word >> (encode ? 8 : 12);
    if (top >= 0xD0) { /* b: the fifth token widens the distance, which makes room for target numbers */
        int bits = top < 0xE0 ? 8 : 11;
        uint32_t field = (encode ? (uint32_t)extend(word, bits) : word) & ((16u << bits) - 1);
        field = bits == 8 ? map_branch(s, field, 12, pc, 2, encode) : map_branch(s, field, 15, pc, 2, encode);
        return encode ? word >> bits << (bits + 4) | field : word >> (bits + 4) << bits | (field & ((1u << bits) - 1));
    }
    if (!encode) word = thumb_narrow_fields(word, top, 0);
    if (top >> 3 == 9) /* ldr rd, [pc, #n] */
        word = with_bits(word, 7, 0, map_load(s, word & 255, 8, pc & ~3u, 4, BITS(word, 10, 8), encode));
    else if ((word & 0xFF78) == 0x4478) /* add rd, pc */
        note_pc_added(s, BITS(word, 7, 7) << 3 | (word & 7), pc);
    else if ((top & 0xF5) == 0xB1)
        note_target(s, pc + (BITS(word, 9, 9) << 6 | BITS(word, 7, 3) << 1));
    uint32_t tokens = thumb_narrow_fields(word, top, 1);
    /* One bit for each value of the top five: arithmetic, moves and loads. */
    if (0x003AABDF >> (top >> 3) & 1) note_written(s, tokens & 15);
    return encode ? tokens : word;
}

/* bl, blx and b.w. The distance is S:I1:I2:imm10:imm11, or S:J2:J1:imm6:imm11 under a condition. */
INLINE uint32_t thumb_branch(Scanner *s, uint32_t word, int encode) {
    uint32_t pc = s->at + 4, sign = BITS(word, 26, 26), field;
    if (!(word & 0x5000)) {
        if (BITS(word, 25, 23) == 7) return word; /* Not a condition: barriers and the like. */
        field = sign << 19 | BITS(word, 11, 11) << 18 | BITS(word, 13, 13) << 17 | BITS(word, 21, 16) << 11;
        field = map_branch(s, field | BITS(word, 10, 0), 20, pc, 2, encode);
        word = (word & 0xFBC0D000) | BITS(field, 19, 19) << 26 | BITS(field, 18, 18) << 11;
        return word | BITS(field, 17, 17) << 13 | BITS(field, 16, 11) << 16 | BITS(field, 10, 0);
    }
    if (encode && !sign) word ^= 0x2800; /* J1 and J2 to I1 and I2 */
    field = sign << 23 | BITS(word, 13, 13) << 22 | BITS(word, 11, 11) << 21 | BITS(word, 25, 16) << 11;
    field |= BITS(word, 10, 0);
    if (word & 0x4000)
        field = add_or_undo(field, (s->offset + (word & 0x1000 ? pc : pc & ~3u)) / 2, encode);
    else
        field = map_branch(s, field, 24, pc, 2, encode);
    word = (word & 0xF800D000) | BITS(field, 23, 23) << 26 | BITS(field, 22, 22) << 13;
    word |= BITS(field, 21, 21) << 11 | BITS(field, 20, 11) << 16 | BITS(field, 10, 0);
    return !encode && !BITS(word, 26, 26) ? word ^ 0x2800 : word;
}

INLINE uint32_t thumb_wide(Scanner *s, uint32_t word, int encode) {
    /* In this group, the top of the second halfword tells a branch from arithmetic, so it moves up. */
    int mixed = word >> 27 == 0x1E;
    if (mixed && !encode) word = reorder(word, 0x76354210, 0);
    if (mixed && word & 0x8000) {
        word = thumb_branch(s, word, encode);
    } else {
        if (word >> 16 == 0xF8DF) /* ldr.w rd, [pc, #n] */
            word = with_bits(word, 11, 0, map_load(s, word & 0xFFF, 12, (s->at + 4) & ~3u, 1, BITS(word, 15, 12), encode));
        if ((word & 0xFE100000) == 0xF8100000) note_written(s, BITS(word, 15, 12));
        else if (mixed || word >> 25 == 0x75 || word >> 25 == 0x7D) note_written(s, BITS(word, 11, 8));
    }
    return mixed && encode ? reorder(word, 0x76354210, 1) : word;
}

INLINE void thumb_expect(Scanner *s, const uint8_t *p) {
    uint32_t here = (s->offset + s->at) / 2;
    (void)p, expect_code(s, BITS(here, 20, 19) << 24 | BITS(here, 18, 11) << 12 | BITS(here, 10, 0));
}

INLINE uint32_t thumb_length(const Scanner *s, uint32_t tokens) { return s->kind == PLAIN && !thumb_is_wide(tokens >> 24) ? 5 : 8; }

INLINE uint32_t thumb_read(Scanner *s, const uint8_t *p, uint32_t *size) {
    *size = 4;
    if (s->kind != PLAIN) return map_literal(s, load32(p), 1);
    if (thumb_is_wide(p[1])) return thumb_wide(s, load16(p) << 16 | load16(p + 2), 1);
    return *size = 2, thumb_narrow(s, load16(p), 1) << 12;
}

INLINE uint32_t thumb_write(Scanner *s, uint8_t *p, uint32_t tokens) {
    if (s->kind != PLAIN) return store32(p, map_literal(s, tokens, 0)), 4;
    if (!thumb_is_wide(tokens >> 24)) return store16(p, thumb_narrow(s, tokens >> 12, 0)), 2;
    uint32_t word = thumb_wide(s, tokens, 0);
    return store16(p, word >> 16), store16(p + 2, word), 4;
}
