/* The MIPS32 tokenizer, for both byte orders. A register gives its low four bits to a token of its own. */
#pragma once
#include "scanner.h"

INLINE uint32_t mips_fields(uint32_t word, int encode) {
    uint32_t opcode = word >> 26, head = FIELD(31, 25, 25) | FIELD(20, 20, 24);
    if (opcode >> 1 == 1) return word; /* j and jal, whose targets are absolute already */
    if (opcode == 0 || opcode == 0x1C || opcode == 0x1F) /* three registers: the function comes first */
        return head | FIELD(5, 0, 18) | FIELD(15, 15, 17) | FIELD(10, 6, 12) | FIELD(24, 21, 8) | FIELD(19, 16, 4) | FIELD(14, 11, 0);
    return head | FIELD(24, 21, 20) | FIELD(19, 16, 16) | FIELD(15, 0, 0);
}

INLINE uint32_t mips_addresses(Scanner *s, uint32_t word, int encode) {
    uint32_t opcode = word >> 26, pc = s->at + 4;
    if (word >> 16 == 0x0411) /* bal */
        return with_bits(word, 15, 0, add_or_undo(word, (s->offset + pc) / 4, encode));
    if (opcode == 1 || (opcode & 0x2C) == 4 || word >> 21 == 0x228) /* branches, on a float's condition too */
        return with_bits(word, 15, 0, map_branch(s, word & 0xFFFF, 16, pc, 4, encode));
    if (opcode == 0 && BITS(word, 15, 11)) note_written(s, BITS(word, 14, 11));
    else if (opcode >> 3 == 1 || opcode >> 3 == 4) note_written(s, BITS(word, 19, 16));
    return word;
}

INLINE uint32_t mips_map(Scanner *s, uint32_t word, int encode) {
    return encode ? mips_fields(mips_addresses(s, word, 1), 1) : mips_addresses(s, mips_fields(word, 0), 0);
}

INLINE void mips_expect(Scanner *s, const uint8_t *p) { (void)p, expect_code(s, 0x05010000 | ((s->offset + s->at) / 4 & 0xFFFF)); }
INLINE void mipsel_expect(Scanner *s, const uint8_t *p) { mips_expect(s, p); }
WORD_UNITS(mips, mips_map, load32_big, store32_big)
WORD_UNITS(mipsel, mips_map, load32, store32)
