/* The tokenizer for x86-64 and i386. An instruction is a head, then a unit for each displacement or immediate.
 *
 * A head's tokens are: the mode (prefix 66, F2 or F3; REX.W; escape 0F), the opcode's two, and as far as it
 * has them the form of its address, reg, base, index and scale. Registers take their fourth bit from REX.
 * Any other prefix is a head of its own, and so is one that the tokens could not give back.
 */
#pragma once
#include "scanner.h"

enum { X86_DISP8 = 1, X86_DISP32, X86_IMM8, X86_IMM32, X86_NEAR, X86_FAR, X86_ADDRESS }; /* Kinds of operand. */
enum { X86_ESCAPED = 1, X86_WIDE = 2, X86_SIB = 1, X86_INDEXED = 2 };                    /* In the mode; in the form. */
/* Carried: the operands to come, the last head, and the opcode map that VEX or 0F 3x named, now and next. */
enum { X86_QUEUE, X86_HEAD, X86_MAP, X86_NEXT_MAP };

/* What follows each opcode, plain and after 0F. Capitals start with ModRM: M alone, B and Z with an immediate,
 * T and U with one if reg is 0 or 1. b, w, z: an immediate of 1, 2, or 2 to 4 bytes. r, s, v: the opcode holds
 * a register, with no immediate, a byte, or 2 to 8. j, k, c: short jump, long jump, call. a: an address. */
static const char X86_SHAPES[2][257] = {
    "MMMMbz..MMMMbz..MMMMbz..MMMMbz..MMMMbz..MMMMbz..MMMMbz..MMMMbz.."
    "................rrrrrrrrrrrrrrrr...M....zZbB....jjjjjjjjjjjjjjjj"
    "BZBBMMMMMMMMMMMM................aaaa....bz......ssssssssvvvvvvvv"
    "BBw.wbBZ..w..b..MMMM....MMMMMMMMjjjjbbbbck.j..........TU......MM",
    "MMMM.........M..MMMMMMMMMMMMMMMMMMMM....MMMMMMMM................"
    "MMMMMMMMMMMMMMMMMMMMMMMMMMMMMMMMMMMMMMMMMMMMMMMMBBBBMMM.MM..MMMM"
    "kkkkkkkkkkkkkkkkMMMMMMMMMMMMMMMM...MBM.....MBMMMMMMMMMMMMMBMMMMM"
    "MMBMBBBMrrrrrrrrMMMMMMMMMMMMMMMMMMMMMMMMMMMMMMMMMMMMMMMMMMMMMMMM"};
static const uint8_t X86_PREFIXES[4] = {0, 0x66, 0xF2, 0xF3};
static const uint8_t X86_TOKENS[KINDS] = {0, 2, 8, 2, 8, 3, 8, 8}, X86_SIZES[KINDS] = {0, 1, 4, 1, 4, 1, 4, 4};

INLINE char x86_shape(uint32_t map, uint32_t head) {
    return map > 1 ? (map == 3 ? 'B' : 'M') : X86_SHAPES[(map | head >> 28) & X86_ESCAPED][BITS(head, 27, 20)];
}

INLINE uint32_t x86_holds_register(char shape) { return shape == 'r' || shape == 's' || shape == 'v'; }

INLINE uint32_t x86_length(const Scanner *s, uint32_t tokens) {
    if (s->kind != PLAIN) return X86_TOKENS[s->kind];
    char shape = x86_shape(s->carried[X86_MAP], tokens);
    return shape >= 'B' && shape <= 'Z' ? 6 + (tokens >> 16 & X86_INDEXED) : 3 + x86_holds_register(shape);
}

/* The immediates that follow, a kind in each nibble from the lowest. */
INLINE uint32_t x86_immediates(char shape, uint32_t head, int is_64) {
    uint32_t full = head >> 29 == 2 ? X86_IMM8 * 0x11 : X86_IMM32;
    switch (shape) {
    case 'b': case 'B': case 's': return X86_IMM8;
    case 'w': return X86_IMM8 * 0x11;
    case 'z': case 'Z': return full;
    case 'v': return head >> 28 & X86_WIDE ? X86_IMM32 * 0x11 : full;
    case 'a': return is_64 ? X86_DISP32 * 0x11 : X86_DISP32;
    case 'T': return BITS(head, 14, 13) ? 0 : X86_IMM8;
    case 'U': return BITS(head, 14, 13) ? 0 : full;
    case 'j': return X86_NEAR;
    case 'k': return X86_FAR;
    case 'c': return X86_ADDRESS;
    }
    return 0;
}

/* Takes note of a head: its operands, the register that it likely writes, and the map of the next opcode. */
INLINE void x86_follow(Scanner *s, uint32_t head, int is_64) {
    char shape = x86_shape(s->carried[X86_MAP], head);
    uint32_t queue = x86_immediates(shape, head, is_64), opcode = BITS(head, 28, 20), mod = BITS(head, 19, 18);
    if (shape >= 'B' && shape <= 'Z') {
        if (mod == 1 || mod == 2) queue = queue << 4 | mod;
        else if (mod == 0 && BITS(head, 10, 8) == 5) queue = queue << 4 | (is_64 && !BITS(head, 17, 16) ? X86_ADDRESS : X86_DISP32);
        if (shape == 'M' && (opcode & 0x102 || opcode == 0x8D) && opcode != 0xFF) note_written(s, BITS(head, 15, 12));
        else if (mod == 3) note_written(s, BITS(head, 11, 8));
    } else if (x86_holds_register(shape)) {
        note_written(s, BITS(head, 19, 16));
    }
    s->carried[X86_NEXT_MAP] = s->carried[X86_MAP] ? 0 : opcode == 0x138 || opcode == 0xC4 ? 2 : opcode == 0x13A ? 3 : opcode == 0xC5;
    s->carried[X86_QUEUE] = queue, s->carried[X86_HEAD] = head;
}

INLINE uint32_t x86_operand(Scanner *s, uint32_t value, int encode) {
    uint32_t kind = s->kind, queue = s->carried[X86_QUEUE] >>= 4, end = s->at + X86_SIZES[kind], mapped = value;
    if (kind == X86_NEAR) mapped = map_branch(s, (encode ? (uint32_t)extend(value, 8) : value) & 0xFFF, 12, end, 1, encode);
    if (kind == X86_FAR) mapped = map_branch(s, value, 32, end, 1, encode);
    if (kind == X86_ADDRESS) mapped = add_or_undo(value, s->offset + end + X86_SIZES[queue & 15], encode);
    if (BITS(s->carried[X86_HEAD], 28, 20) == 0xC4 && queue && s->carried[X86_NEXT_MAP]) s->carried[X86_NEXT_MAP] = value & 3; /* VEX */
    s->literals[kind] = (encode ? mapped : value) << (32 - 4 * X86_TOKENS[kind]);
    return mapped;
}

/* The head at p. Unless `whole`, the first byte is taken for the opcode. *size is 0 if bits would be lost. */
INLINE uint32_t x86_parse(const Scanner *s, const uint8_t *p, uint32_t *size, int is_64, int whole) {
    const uint8_t *start = p;
    uint32_t mode = 0, rex = 0, used = 8;
    if (whole) {
        for (uint32_t i = 1; i < 4; i++) mode = *p == X86_PREFIXES[i] ? i << 2 : mode;
        p += mode != 0;
        if (is_64 && *p > 0x40 && *p < 0x50) rex = *p++ & 15;
        if (*p == 0x0F) mode |= X86_ESCAPED, p++;
    }
    uint32_t head = (mode | (rex & 8 ? X86_WIDE : 0)) << 28 | *p++ << 20, b = (rex & 1) << 3;
    char shape = x86_shape(s->carried[X86_MAP], head);
    if (x86_holds_register(shape)) {
        head = (head & 0xFF800000) | (b | (p[-1] & 7)) << 16, used |= 1;
    } else if (shape >= 'B' && shape <= 'Z') {
        uint32_t modrm = *p++, form = modrm >> 6 << 2, base = modrm & 7;
        used |= 5;
        if (base == 4 && modrm < 0xC0) {
            uint32_t sib = *p++, index = (rex & 2) << 2 | BITS(sib, 5, 3);
            base = sib & 7, used |= 2;
            if (index == 4 && sib < 0x40) form |= X86_SIB;
            else form |= X86_INDEXED, head |= index << 4 | sib >> 6;
        }
        head |= form << 16 | ((rex & 4) << 1 | BITS(modrm, 5, 3)) << 12 | (b | base) << 8;
    }
    *size = rex & ~used ? 0 : p - start;
    return head;
}

INLINE uint32_t x86_read(Scanner *s, const uint8_t *p, uint32_t *size, int is_64) {
    if (s->kind != PLAIN) {
        *size = X86_SIZES[s->kind];
        return x86_operand(s, *size == 1 ? *p : load32(p), 1) << (32 - 4 * X86_TOKENS[s->kind]);
    }
    uint32_t head = x86_parse(s, p, size, is_64, !s->carried[X86_MAP]);
    if (!*size) head = x86_parse(s, p, size, is_64, 0);
    return x86_follow(s, head, is_64), head;
}

INLINE uint32_t x86_write(Scanner *s, uint8_t *p, uint32_t tokens, int is_64) {
    const uint8_t *start = p;
    if (s->kind != PLAIN) return store32(p, x86_operand(s, tokens >> (32 - 4 * X86_TOKENS[s->kind]), 0)), X86_SIZES[s->kind];
    uint32_t length = x86_length(s, tokens), form = BITS(tokens, 19, 16), rex = tokens >> 26 & 8;
    rex |= length == 4 ? form >> 3 : BITS(tokens, 15, 15) << 2 | BITS(tokens, 7, 7) << 1 | BITS(tokens, 11, 11);
    if (tokens >> 30) *p++ = X86_PREFIXES[tokens >> 30];
    if (rex) *p++ = 0x40 | rex;
    if (tokens >> 28 & X86_ESCAPED) *p++ = 0x0F;
    *p++ = tokens >> 20 | (length == 4 ? form & 7 : 0);
    if (length > 4) {
        *p++ = form >> 2 << 6 | BITS(tokens, 14, 12) << 3 | (form & 3 ? 4 : BITS(tokens, 10, 8));
        if (form & 3) *p++ = (tokens & 3) << 6 | (length == 8 ? BITS(tokens, 6, 4) : 4) << 3 | BITS(tokens, 10, 8);
    }
    return x86_follow(s, tokens, is_64), (uint32_t)(p - start);
}

INLINE void x86_expect(Scanner *s) {
    uint32_t head = s->carried[X86_HEAD], kind = s->kind = s->carried[X86_QUEUE] & 15;
    s->carried[X86_MAP] = s->carried[X86_NEXT_MAP];
    s->aside = kind != PLAIN;
    s->hint = kind == X86_ADDRESS && BITS(head, 27, 20) == 0xE8 ? s->offset + s->at : s->literals[kind];
    if (kind != PLAIN) s->notes[0] = s->carried[X86_QUEUE] >> 4 & 15;
    else s->notes[0] = s->carried[X86_MAP] ? s->carried[X86_MAP] : is_label(s) << 3 | (4 + (s->at % 8 == 0) + (s->at % 16 == 0));
    /* Displacements are recalled by their base register, and other operands by their opcode. */
    s->topic = kind == PLAIN ? 0 : (kind <= X86_DISP32 ? BITS(head, 11, 8) : kind >= X86_NEAR ? BITS(head, 27, 20) == 0xE8 : BITS(head, 27, 20)) << 3;
}

#define X86_UNITS(name, is_64)                                                                                        \
    INLINE void name##_expect(Scanner *s, const uint8_t *p) { (void)p, x86_expect(s); }                               \
    INLINE uint32_t name##_length(const Scanner *s, uint32_t tokens) { return x86_length(s, tokens); }                \
    INLINE uint32_t name##_read(Scanner *s, const uint8_t *p, uint32_t *size) { return x86_read(s, p, size, is_64); } \
    INLINE uint32_t name##_write(Scanner *s, uint8_t *p, uint32_t tokens) { return x86_write(s, p, tokens, is_64); }
X86_UNITS(x86_64, 1)
X86_UNITS(x86_32, 0)
