/* What a tokenizer remembers while it moves through a block, and the steps that tokenizers share.
 *
 * A block is cut into units: instructions, literals, words or bytes. A tokenizer turns a unit into up to
 * eight 4-bit tokens, held in a uint32_t with the first token on top. It looks only at earlier units, so
 * the decoder can undo it. Functions that take `encode` work in both directions.
 */
#pragma once
#include "../support/portable.h"

#define INLINE static inline __attribute__((always_inline))
#define BITS(word, high, low) (((word) >> (low)) & ((2u << ((high) - (low))) - 1))

enum { BLOCK = 4096, PADDING = 8, TARGETS = 16, STRIDES = 6 };
enum { PAPER, A32, THUMB, A64, WORDS, BYTES, LAYOUTS };
enum { PLAIN, LITERAL, ADDRESS, KINDS }; /* Each kind of unit has its own trees. */
enum { DELTA = 1 };                      /* The second kind of layout WORDS. */

typedef struct {
    uint32_t offset; /* Of the block in its file. */
    uint32_t at;     /* Of the next unit in the block. */

    /* Told to the predictors before each unit. */
    uint32_t kind;
    uint32_t hint; /* A guess at the unit's tokens. */
    uint8_t notes[3];

    int32_t targets[TARGETS];  /* Where branches went, the latest first; all differ. */
    uint32_t pool;             /* Just past the farthest literal that was loaded. */
    uint32_t literals[KINDS];  /* The last literal of each kind. */
    uint16_t loaded[16];       /* For each register, the word it was loaded from, or 0. */
    uint16_t use[BLOCK / 4];   /* For each word: 0, 1 for a literal, or the pc that is added to it. */
    uint8_t label[BLOCK / 2];  /* For each halfword: does a branch lead here? */
    uint32_t misfit[STRIDES];  /* Layout WORDS: how badly each record size has predicted lately. */
    uint32_t base;             /* Layout WORDS: what is subtracted from the next word. */
} Scanner;

static void scanner_start(Scanner *s, uint32_t offset) {
    memset(s, 0, sizeof *s);
    s->offset = offset;
    for (int i = 0; i < TARGETS; i++) s->targets[i] = 0x40000000 + i; /* Out of any branch's reach. */
}

INLINE uint32_t load16(const uint8_t *p) { return p[0] | p[1] << 8; }
INLINE uint32_t load32(const uint8_t *p) { return load16(p) | load16(p + 2) << 16; }
INLINE void store16(uint8_t *p, uint32_t value) { p[0] = value, p[1] = value >> 8; }
INLINE void store32(uint8_t *p, uint32_t value) { store16(p, value), store16(p + 2, value >> 16); }
INLINE int32_t extend(uint32_t field, int bits) { return (int32_t)(field << (32 - bits)) >> (32 - bits); }
INLINE uint32_t bit_length(uint32_t value) { return 63 - __builtin_clzll(2ull * value + 1); }
INLINE uint32_t add_or_undo(uint32_t value, uint32_t amount, int encode) {
    return encode ? value + amount : value - amount;
}

INLINE uint32_t with_bits(uint32_t word, int high, int low, uint32_t field) {
    uint32_t mask = ((2u << (high - low)) - 1) << low;
    return (word & ~mask) | (field << low & mask);
}

INLINE void note_target(Scanner *s, int32_t target) {
    int i = 0;
    while (i < TARGETS - 1 && s->targets[i] != target) i++;
    memmove(s->targets + 1, s->targets, i * sizeof *s->targets);
    s->targets[0] = target;
    if ((uint32_t)target < BLOCK) s->label[target / 2] = 1;
}

/* A branch's distance from `pc`, in steps of `step` bytes. The distance to the i-th latest target trades
 * places with a code that real branches hardly use: the sign bit, and i in the next whole token. */
INLINE uint32_t map_branch(Scanner *s, uint32_t field, int bits, int32_t pc, int step, int encode) {
    const int shift = (bits - 1) / 4 * 4 - 4;
    const uint32_t sign = 1u << (bits - 1), others = 2 * sign - 1 - (15u << shift);
    uint32_t mapped = field;
    if ((field & others) == sign) {
        int32_t gap = s->targets[field >> shift & 15] - pc, distance = gap / step;
        if (extend(distance, bits) * step == gap && (distance & others) != sign) mapped = distance & (2 * sign - 1);
    } else {
        int32_t target = pc + extend(field, bits) * step;
        for (uint32_t i = 0; i < TARGETS; i++)
            if (s->targets[i] == target) mapped = sign | i << shift;
    }
    note_target(s, pc + extend(encode ? field : mapped, bits) * step);
    return mapped;
}

/* A load from a literal pool. Pools fill in order, so the distance is counted from the next free word. */
INLINE uint32_t map_load(Scanner *s, uint32_t field, int bits, uint32_t pc, int step, int reg, int encode) {
    uint32_t expected = s->pool > pc ? (s->pool - pc) / step : 0;
    uint32_t mapped = add_or_undo(field, -expected, encode) & ((1u << bits) - 1);
    uint32_t target = pc + (encode ? field : mapped) * step;
    s->loaded[reg] = 0;
    if (target % 4 == 0) {
        if (target >= s->pool) s->pool = target + 4;
        if (target < BLOCK) {
            s->loaded[reg] = target / 4;
            if (!s->use[target / 4]) s->use[target / 4] = 1;
        }
    }
    return mapped;
}

/* The pc is added to a register. If that came from a pool, the literal is really an address. */
INLINE void note_pc_added(Scanner *s, int reg, uint32_t pc) {
    if (s->loaded[reg]) s->use[s->loaded[reg]] = pc;
    s->loaded[reg] = 0;
}

INLINE uint32_t map_literal(Scanner *s, uint32_t word, int encode) {
    uint32_t mapped = add_or_undo(word, s->kind == ADDRESS ? s->offset + s->use[s->at / 4] : 0, encode);
    s->literals[s->kind] = encode ? mapped : word;
    return mapped;
}

INLINE void note_written(Scanner *s, uint8_t reg) {
    s->notes[2] = reg == s->notes[1] ? s->notes[2] : s->notes[1];
    s->notes[1] = reg;
}

/* Describes the next unit of code. `call` is the tokens of a call to this very place. */
INLINE void expect_code(Scanner *s, uint32_t call) {
    uint32_t use = s->at % 4 ? 0 : s->use[s->at / 4];
    uint32_t to_pool = s->pool > s->at ? bit_length((s->pool - s->at) / 8) + 1 : 0;
    s->kind = use > 1 ? ADDRESS : use;
    s->hint = use ? s->literals[s->kind] : call;
    s->notes[0] = s->label[s->at / 2] << 3 | (to_pool < 7 ? to_pool : 7);
}
