/* The predictors: 4-bit facts about what came before a token in its block, which the trees ask about. */
#pragma once
#include "tokenizer.h"

enum {
    CURRENT = 0,    /* 7: this unit's tokens so far, then zeros */
    TOKEN = 7,      /* No predictor: the token itself in rows for training, and otherwise zero. */
    PREVIOUS = 8,   /* 16: the tokens of the last two units, or of the last eight bytes */
    RECALLED = 24,  /* 2: the last two different tokens that followed this unit's tokens so far */
    MATCHED = 26,   /* the token at this place of the match: the unit that followed the same units before */
    HINTED = 27,    /* the token at this place of the tokenizer's hint */
    TRUST = 28,     /* how right the match and the hint have been */
    NOTES = 29,     /* 3: from the tokenizer */
    PREDICTORS = 32
};
enum { MEMORY_BITS = 14, FOLLOWER_BITS = 10 };

typedef struct {
    uint8_t values[PREDICTORS];
    uint32_t place, tokens; /* Of the unit in progress. */
    uint32_t count;         /* Units so far. */
    uint32_t salt, cell;    /* The unit's share of the key into `memory`, and the cell for this token. */
    uint32_t match, guess;  /* The match's number and tokens. */
    uint32_t grade;         /* 3: it was right twice, 2: once or is long, 1: there is one, 0: none. */
    uint64_t recent;        /* The last two units or eight bytes. */
    uint8_t memory[1 << MEMORY_BITS];          /* The older token on top of the latest. */
    uint16_t followers[2][1 << FOLLOWER_BITS]; /* By a context's hash: the unit that came after it. */
    Scanner scanner;
    uint32_t units[BLOCK + 2]; /* From 1, so that 0 can mean none. */
} Context;

INLINE uint32_t hash32(uint32_t key) { return key * 0x9E3779B1u; }
INLINE uint32_t hash64(uint64_t key) { return key * 0x9E3779B97F4A7C15ull >> 32; }
INLINE uint32_t token_at(uint32_t tokens, uint32_t place) { return tokens >> (28 - 4 * place) & 15; }
INLINE uint32_t tree_number(const Context *c) { return c->scanner.kind * 8 + c->place; }

INLINE void spread(uint8_t *values, uint32_t tokens) {
    uint64_t x = tokens;
    x = (x | x << 16) & 0x0000FFFF0000FFFFull;
    x = (x | x << 8) & 0x00FF00FF00FF00FFull;
    x = (x | x << 4) & 0x0F0F0F0F0F0F0F0Full;
#if __BYTE_ORDER__ == __ORDER_LITTLE_ENDIAN__
    x = __builtin_bswap64(x);
#endif
    memcpy(values, &x, 8);
}

static void context_start(Context *c, uint32_t offset) {
    memset(c, 0, offsetof(Context, scanner));
    c->units[0] = 0;
    scanner_start(&c->scanner, offset);
}

INLINE void begin_unit(Context *c, int layout, const uint8_t *data) {
    Scanner *s = &c->scanner;
    unit_expect(s, layout, data);
    c->place = c->tokens = 0;
    memset(c->values + CURRENT, 0, 8);
    for (int i = 0; i < 3; i++) c->values[NOTES + i] = s->notes[i];
    uint32_t context = layout == BYTES ? c->recent & 0xFFFF : layout == WORDS ? s->notes[2] << 2 | s->kind : s->kind;
    c->salt = hash64(context + 1);
}

/* Brings `values` up to date for the next token. */
INLINE void predict(Context *c) {
    uint32_t place = c->place, shift = 28 - 4 * place, so_far = c->tokens >> shift;
    uint32_t cell = hash32(c->salt + so_far + place) >> (32 - MEMORY_BITS), recalled = c->memory[cell];
    uint32_t guess = c->guess >> shift, hint = c->scanner.hint >> shift;
    uint32_t trust = 4 * c->grade + 2 * ((guess ^ so_far) < 16) + ((hint ^ so_far) < 16);
    uint8_t *v = c->values;
    c->cell = cell;
    v[RECALLED] = recalled & 15, v[RECALLED + 1] = recalled >> 4;
    v[MATCHED] = guess & 15, v[HINTED] = hint & 15, v[TRUST] = trust;
}

/* Piecewise: one wide load would have to wait for the narrow stores before it. */
INLINE void copy_values(uint8_t *restrict row, const Context *restrict c) {
    spread(row + CURRENT, c->tokens);
    memcpy(row + PREVIOUS, c->values + PREVIOUS, 16);
#pragma GCC unroll 8
    for (int i = RECALLED; i < PREDICTORS; i++) row[i] = ((const volatile uint8_t *)c->values)[i];
}

INLINE void accept(Context *c, uint32_t token) {
    uint32_t latest = c->values[RECALLED], older = c->values[RECALLED + 1], place = c->place++;
    c->tokens |= token << (28 - 4 * place);
    c->memory[c->cell] = (latest ^ ((latest ^ older) & -(uint32_t)(latest == token))) << 4 | token;
    c->values[CURRENT + place] = token;
}

/* The unit that followed this context the last time, or 0. */
INLINE uint32_t swap_follower(Context *c, int table, uint64_t context) {
    uint32_t key = hash64(context + 1), check = key >> 6 & 0xE000;
    uint16_t *cell = &c->followers[table][key >> (32 - FOLLOWER_BITS)];
    uint32_t found = *cell ^ check;
    *cell = check | (c->count + 1);
    return found < 0x2000 ? found : 0;
}

INLINE void end_unit(Context *c, int layout) {
    uint8_t *previous = c->values + PREVIOUS;
    uint32_t tokens = c->tokens, wrong = c->guess ^ tokens;
    c->units[++c->count] = tokens;
    if (layout == BYTES) {
        c->recent = c->recent << 8 | tokens >> 24;
        spread(previous, c->recent), spread(previous + 8, c->recent >> 32);
    } else {
        c->recent = c->recent << 32 | tokens;
        memcpy(previous + 8, previous, 8), spread(previous, tokens);
    }
    uint32_t by_long = swap_follower(c, 0, layout == BYTES ? c->recent << 24 : c->recent);
    uint32_t by_short = swap_follower(c, 1, layout == BYTES ? c->recent << 40 : tokens);
    /* A match is followed while it is right, and through a slip unless a longer one is in sight. */
    uint32_t right = (c->grade != 0) & (wrong == 0);
    uint32_t slipped = (c->grade != 0) & ((wrong >> 24 == 0) | (c->grade == 3) | (by_short == 0));
    uint32_t next = c->match + 1, grade = 2 + (c->grade >= 2);
    uint32_t other = slipped ? next : by_short, other_grade = other != 0;
    other = by_long ? by_long : other, other_grade = by_long ? 2 : other_grade;
    c->match = right ? next : other, c->grade = right ? grade : other_grade;
    c->guess = c->units[c->match];
}
