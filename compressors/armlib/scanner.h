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
/* Moves bits high..low of `word` to or from the tokens, where they start at bit `to`. */
#define FIELD(high, low, to) (encode ? BITS(word, high, low) << (to) : BITS(word, (to) + (high) - (low), to) << (low))

enum { BLOCK = 4096, PADDING = 16, TARGETS = 16, STRIDES = 6 };
enum { KINDS = 8 };               /* Each kind of unit has its own trees. */
enum { PLAIN, LITERAL, ADDRESS }; /* The kinds in code with literal pools. */

typedef struct {
    uint32_t offset; /* Of the block in its file. */
    uint32_t at;     /* Of the next unit in the block. */

    /* Told to the predictors before each unit. */
    uint32_t kind;
    uint32_t hint; /* A guess at the unit's tokens. */
    uint8_t notes[3];
    uint8_t aside;  /* The unit is an operand, and takes no place among the previous units. */
    uint32_t topic; /* Tokens are recalled from units of the same topic and kind. */
    uint32_t echo;  /* For bytes: a second topic. */

    int32_t targets[TARGETS];  /* Where branches went, the latest first; all differ. */
    uint32_t pool;             /* Just past the farthest literal that was loaded. */
    uint32_t literals[KINDS];  /* The last literal of each kind. */
    uint16_t loaded[16];       /* For each register, the word it was loaded from, or 0. */
    uint16_t use[BLOCK / 4];   /* For each word: 0, 1 for a literal, or the pc that is added to it. */
    uint8_t label[BLOCK / 8];  /* For each byte, a bit: does a branch lead here? */
    uint32_t misfit[STRIDES];  /* Layout WORDS: how badly each record size has predicted lately. */
    uint32_t carried[4];       /* Whatever else a tokenizer hands from one unit to the next. */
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
INLINE uint32_t load32_big(const uint8_t *p) { return (uint32_t)p[0] << 24 | p[1] << 16 | p[2] << 8 | p[3]; }
INLINE void store32_big(uint8_t *p, uint32_t value) { p[0] = value >> 24, p[1] = value >> 16, p[2] = value >> 8, p[3] = value; }
INLINE int32_t extend(uint32_t field, int bits) { return (int32_t)(field << (32 - bits)) >> (32 - bits); }
INLINE uint32_t bit_length(uint32_t value) {
    return sizeof(long) >= 8 ? 63 - __builtin_clzll(2ull * value + 1) : 32 - (value ? __builtin_clz(value) : 32);
}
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
    if ((uint32_t)target < BLOCK) s->label[target / 8] |= 1 << target % 8;
}

INLINE uint32_t is_label(const Scanner *s) { return s->label[s->at / 8] >> s->at % 8 & 1; }

/* A branch's distance from `pc`, in steps of `step` bytes. The distance to the i-th latest target trades
 * places with a code that real branches hardly use: the sign bit, and i in the next whole token. */
INLINE uint32_t map_branch(Scanner *s, uint32_t field, int bits, int32_t pc, int step, int encode) {
    const int shift = (bits - 1) / 4 * 4 - 4;
    const uint32_t sign = 1u << (bits - 1), others = 2 * sign - 1 - (15u << shift);
    uint32_t mapped = field;
    if ((field & others) == sign) {
        int32_t gap = (uint32_t)s->targets[field >> shift & 15] - pc, distance = gap / step;
        if (extend(distance, bits) * step == gap && (distance & others) != sign) mapped = distance & (2 * sign - 1);
    } else {
        int32_t target = pc + (uint32_t)extend(field, bits) * step;
        for (uint32_t i = 0; i < TARGETS; i++)
            if (s->targets[i] == target) mapped = sign | i << shift;
    }
    note_target(s, pc + (uint32_t)extend(encode ? field : mapped, bits) * step);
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
    s->notes[0] = is_label(s) << 3 | (to_pool < 7 ? to_pool : 7);
}

/* For a layout whose units are all words: reads or writes one, through `map`. */
#define WORD_UNITS(name, map, load, store)                                                             \
    INLINE uint32_t name##_length(const Scanner *s, uint32_t tokens) { return (void)s, (void)tokens, 8; } \
    INLINE uint32_t name##_read(Scanner *s, const uint8_t *p, uint32_t *size) {                        \
        return *size = 4, map(s, load(p), 1);                                                          \
    }                                                                                                  \
    INLINE uint32_t name##_write(Scanner *s, uint8_t *p, uint32_t tokens) { return store(p, map(s, tokens, 0)), 4; }
