/* The RISC-V tokenizer. A 32-bit instruction is eight tokens, and a compressed one is four or five.
 * The low four bits of each register are a token, and scattered immediates are put in order.
 */
#pragma once
#include "scanner.h"

enum { RISCV_AUIPC = 0x05, RISCV_LUI = 0x0D, RISCV_BRANCH = 0x18, RISCV_JAL = 0x1B };
/* Sets of compressed forms, which are numbered quadrant * 8 + funct3. */
enum { RISCV_SHORT = 0xFF0F00, RISCV_WRITES = 0x1D1F0D };

/* Between an instruction and its tokens, where a distance or an offset is one field from bit 4 up. */
INLINE uint32_t riscv_wide_fields(uint32_t word, int encode) {
    uint32_t opcode = encode ? BITS(word, 6, 2) : BITS(word, 29, 25), head = FIELD(1, 0, 30) | FIELD(6, 2, 25);
    if (opcode == RISCV_JAL)
        return head | FIELD(11, 11, 24) | FIELD(31, 31, 23) | FIELD(19, 12, 15) | FIELD(20, 20, 14) | FIELD(30, 21, 4) | FIELD(10, 7, 0);
    if (opcode == RISCV_AUIPC || opcode == RISCV_LUI) return head | FIELD(11, 11, 24) | FIELD(31, 12, 4) | FIELD(10, 7, 0);
    head |= FIELD(14, 12, 22) | FIELD(19, 19, 21) | FIELD(18, 15, 16);
    if (opcode == RISCV_BRANCH)
        return head | FIELD(24, 24, 20) | FIELD(31, 31, 15) | FIELD(7, 7, 14) | FIELD(30, 25, 8) | FIELD(11, 8, 4) | FIELD(23, 20, 0);
    if (opcode >> 1 == 4) /* stores */
        return head | FIELD(24, 24, 20) | FIELD(31, 25, 9) | FIELD(11, 7, 4) | FIELD(23, 20, 0);
    return head | FIELD(11, 11, 20) | FIELD(31, 20, 4) | FIELD(10, 7, 0);
}

/* From tokens to tokens. carried[0] is 1 + the register that an auipc has just set, or 0. */
INLINE uint32_t riscv_wide_addresses(Scanner *s, uint32_t tokens, int encode) {
    uint32_t opcode = BITS(tokens, 29, 25), here = s->offset + s->at, upper = s->carried[0];
    uint32_t rd = BITS(tokens, 24, 24) << 4 | (tokens & 15), rs1 = BITS(tokens, 21, 21) << 4 | BITS(tokens, 19, 16);
    s->carried[0] = opcode == RISCV_AUIPC ? 1 + rd : 0;
    if (opcode == RISCV_BRANCH) return with_bits(tokens, 15, 4, map_branch(s, BITS(tokens, 15, 4), 12, s->at, 2, encode));
    if (opcode == RISCV_JAL && !rd) return with_bits(tokens, 23, 4, map_branch(s, BITS(tokens, 23, 4), 20, s->at, 2, encode));
    if (opcode == RISCV_JAL) return with_bits(tokens, 23, 4, add_or_undo(tokens >> 4, here / 2, encode));
    if (opcode >> 1 != 4) note_written(s, tokens & 15);
    if (opcode == RISCV_AUIPC) return with_bits(tokens, 23, 4, add_or_undo(tokens >> 4, here >> 12, encode));
    if (opcode != RISCV_LUI && upper == 1 + rs1) return with_bits(tokens, 15, 4, add_or_undo(tokens >> 4, here - 4, encode));
    return tokens;
}

/* Between a compressed instruction and its tokens. Registers x8 to x15 get their fourth bit. */
INLINE uint32_t riscv_narrow_fields(uint32_t word, uint32_t form, int encode) {
    uint32_t head = FIELD(1, 0, 30) | FIELD(15, 13, 27), eights = encode ? 0x888000 : 0;
    switch (form) {
    case 0: /* c.addi4spn */
        return head | FIELD(10, 7, 22) | FIELD(12, 11, 20) | FIELD(5, 5, 19) | FIELD(6, 6, 18) | FIELD(4, 2, 12) | (eights & 0x8000);
    case 12: /* arithmetic on the eight registers */
        return head | FIELD(12, 10, 24) | FIELD(6, 5, 20) | FIELD(4, 2, 16) | FIELD(9, 7, 12) | (eights & 0x88000);
    case 13: /* c.j */
        return head | FIELD(12, 12, 22) | FIELD(8, 8, 21) | FIELD(10, 9, 19) | FIELD(6, 6, 18) | FIELD(7, 7, 17) | FIELD(2, 2, 16) |
               FIELD(11, 11, 15) | FIELD(5, 3, 12);
    case 14: case 15: /* c.beqz, c.bnez */
        return head | FIELD(9, 7, 24) | FIELD(12, 12, 19) | FIELD(6, 5, 17) | FIELD(2, 2, 16) | FIELD(11, 10, 14) | FIELD(4, 3, 12);
    case 17: case 19: /* loads of 8 bytes from the stack */
        return head | FIELD(11, 11, 26) | FIELD(4, 2, 23) | FIELD(12, 12, 22) | FIELD(6, 5, 20) | FIELD(10, 7, 16);
    case 21: case 22: case 23: /* stores to the stack */
        return head | FIELD(6, 6, 26) | FIELD(9, 7, 23) | FIELD(12, 10, 20) | FIELD(5, 2, 16);
    }
    if (form < 8) return head | FIELD(6, 5, 24) | FIELD(9, 7, 20) | FIELD(12, 10, 16) | FIELD(4, 2, 12) | (eights & 0x808000);
    return head | FIELD(11, 11, 26) | FIELD(12, 12, 25) | FIELD(6, 2, 20) | FIELD(10, 7, 16);
}

/* A compressed branch's distance is widened by a token, which makes room for target numbers. */
INLINE uint32_t riscv_widened(Scanner *s, uint32_t tokens, int bits, int encode) {
    uint32_t field = (encode ? (uint32_t)extend(tokens >> 12, bits) : tokens >> 12) & ((16u << bits) - 1);
    return with_bits(tokens, bits + 15, 12, map_branch(s, field, bits + 4, s->at, 2, encode));
}

INLINE uint32_t riscv_narrow_addresses(Scanner *s, uint32_t tokens, int encode) {
    uint32_t form = tokens >> 27;
    s->carried[0] = 0;
    if (form == 13) return riscv_widened(s, tokens, 11, encode);
    if (form >> 1 == 7) return riscv_widened(s, tokens, 8, encode);
    if (RISCV_WRITES >> form & 1) note_written(s, tokens >> (RISCV_SHORT >> form & 1 ? 16 : 12) & 15);
    return tokens;
}

INLINE void riscv_expect(Scanner *s, const uint8_t *p) {
    (void)p, expect_code(s, 0xF6000000 | ((s->offset + s->at) / 2 & 0xFFFFF) << 4);
}

INLINE uint32_t riscv_length(const Scanner *s, uint32_t tokens) {
    return (void)s, tokens >> 30 == 3 ? 8 : 5 - (RISCV_SHORT >> (tokens >> 27) & 1);
}

INLINE uint32_t riscv_read(Scanner *s, const uint8_t *p, uint32_t *size) {
    if ((*p & 3) == 3) return *size = 4, riscv_wide_addresses(s, riscv_wide_fields(load32(p), 1), 1);
    return *size = 2, riscv_narrow_addresses(s, riscv_narrow_fields(load16(p), (*p & 3) << 3 | p[1] >> 5, 1), 1);
}

INLINE uint32_t riscv_write(Scanner *s, uint8_t *p, uint32_t tokens) {
    if (tokens >> 30 == 3) return store32(p, riscv_wide_fields(riscv_wide_addresses(s, tokens, 0), 0)), 4;
    return store16(p, riscv_narrow_fields(riscv_narrow_addresses(s, tokens, 0), tokens >> 27, 0)), 2;
}
