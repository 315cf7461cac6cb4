/* Tokenizers for the 32-bit ARM instruction set, whose fields are mostly whole tokens already. */
#pragma once
#include "scanner.h"

/* Token i is the nibble of the word that digit i of `order` names. */
INLINE uint32_t reorder(uint32_t word, uint32_t order, int encode) {
    uint32_t result = 0;
#pragma GCC unroll 8
    for (int token = 0; token < 32; token += 4) {
        int nibble = 4 * (order >> token & 7);
        result |= encode ? (word >> nibble & 15) << token : (word >> token & 15) << nibble;
    }
    return result;
}

/* The published order: INSL, INSH, OP2M, OP2H, OP1R, DEST, OP2L, COND. */
INLINE uint32_t paper_map(Scanner *s, uint32_t word, int encode) { return (void)s, reorder(word, 0x56124307, encode); }
INLINE void paper_expect(Scanner *s, const uint8_t *p) { (void)s, (void)p; }
WORD_UNITS(paper, paper_map, load32, store32)

INLINE uint32_t a32_addresses(Scanner *s, uint32_t word, int encode) {
    uint32_t pc = s->at + 8, group = BITS(word, 27, 24);
    if (group == 0xB || word >> 25 == 0x7D) /* bl, blx */
        return with_bits(word, 23, 0, add_or_undo(word, (s->offset + pc) / 4, encode));
    if (group == 0xA) /* b */
        return with_bits(word, 23, 0, map_branch(s, BITS(word, 23, 0), 24, pc, 4, encode));
    if (group < 4 ? BITS(word, 24, 23) != 2 : group < 8 && BITS(word, 20, 20)) note_written(s, BITS(word, 15, 12));
    if (BITS(word, 27, 16) == 0x59F) /* ldr rd, [pc, #n] */
        return with_bits(word, 11, 0, map_load(s, BITS(word, 11, 0), 12, pc, 1, BITS(word, 15, 12), encode));
    if ((word & 0x0FFF0FF0) == 0x008F0000 || (word & 0x0FFF0FF0) == 0x079F0000) /* add or ldr rd, pc, rm */
        note_pc_added(s, word & 15, pc);
    return word;
}

INLINE uint32_t a32_map(Scanner *s, uint32_t word, int encode) {
    if (s->kind != PLAIN) return map_literal(s, word, encode);
    if (encode) return reorder(a32_addresses(s, word, 1), 0x67543210, 1);
    return a32_addresses(s, reorder(word, 0x67543210, 0), 0);
}

INLINE void a32_expect(Scanner *s, const uint8_t *p) { (void)p, expect_code(s, (s->offset + s->at) / 4 & 0xFFFFFF); }
WORD_UNITS(a32, a32_map, load32, store32)
