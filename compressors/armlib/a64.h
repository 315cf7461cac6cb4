/* The A64 tokenizer. A 5-bit register gives its low four bits to a token of its own, which can be
 * compared with other tokens; the fifth bits share a token with opcode bits.
 */
#pragma once
#include "scanner.h"

INLINE uint32_t a64_fields(uint32_t word, int encode) {
    uint32_t top = word >> 24, group = top & 0x1F, kept = word & 0xFF000000;
    if ((top & 0x7C) == 0x14) return word; /* b, bl */
    if (group == 0x10 || (group & 0x1C) == 0x14 || (top & 0x3F) == 0x12) /* a long immediate and rd */
        return kept | FIELD(4, 4, 23) | FIELD(23, 5, 4) | FIELD(3, 0, 0);
    kept |= FIELD(23, 22, 22) | FIELD(9, 9, 21) | FIELD(4, 4, 20) | FIELD(8, 5, 16) | FIELD(3, 0, 0);
    if ((top & 0x3A) == 0x28) /* ldp, stp */
        return kept | FIELD(14, 14, 15) | FIELD(21, 15, 8) | FIELD(13, 10, 4);
    if (group == 0x11 || group == 0x13 || (top & 0x3B) == 0x39) /* a 12-bit immediate */
        return kept | FIELD(21, 10, 4);
    return kept | FIELD(21, 20, 14) | FIELD(15, 14, 12) | FIELD(13, 10, 8) | FIELD(19, 16, 4);
}

INLINE uint32_t a64_addresses(Scanner *s, uint32_t word, int encode) {
    uint32_t pc = s->at, top = word >> 24;
    if (top >> 2 == 0x25) /* bl */
        return with_bits(word, 25, 0, add_or_undo(word, (s->offset + pc) / 4, encode));
    if (top >> 2 == 0x05) /* b */
        return with_bits(word, 25, 0, map_branch(s, BITS(word, 25, 0), 26, pc, 4, encode));
    if (top == 0x54 || (top & 0x7E) == 0x34) /* b.cond, cbz, cbnz */
        return with_bits(word, 23, 5, map_branch(s, BITS(word, 23, 5), 19, pc, 4, encode));
    if ((top & 0x7E) == 0x36) /* tbz, tbnz */
        return with_bits(word, 18, 5, map_branch(s, BITS(word, 18, 5), 14, pc, 4, encode));
    if ((top & 0x0A) != 0x08 ? (word & 31) != 31 : BITS(word, 22, 22)) note_written(s, word & 15);
    if ((top & 0x9F) != 0x90) return word;
    /* adrp: the page becomes absolute, and its top two bits take the place of its lowest two. */
    uint32_t page = (s->offset + pc) >> 12;
    if (encode) {
        page += BITS(word, 23, 5) << 2 | BITS(word, 30, 29);
        return with_bits(with_bits(word, 23, 5, page), 30, 29, page >> 19);
    }
    page = (BITS(word, 30, 29) << 19 | BITS(word, 23, 5)) - page;
    return with_bits(with_bits(word, 23, 5, page >> 2), 30, 29, page);
}

INLINE uint32_t a64_map(Scanner *s, uint32_t word, int encode) {
    return encode ? a64_fields(a64_addresses(s, word, 1), 1) : a64_addresses(s, a64_fields(word, 0), 0);
}

INLINE void a64_expect(Scanner *s, const uint8_t *p) { (void)p, expect_code(s, (s->offset + s->at) / 4 & 0xFFFFFF); }
WORD_UNITS(a64, a64_map, load32, store32)
