/* The predictors: 4-bit facts about what came before a token in its block, which the trees ask about. */
#pragma once
#include "tokenizer.h"

enum {
    CURRENT = 0,    /* 7: this unit's tokens so far, then zeros */
    TOKEN = 7,      /* No predictor: the token itself, in rows for training and encoding. */
    PREVIOUS = 8,   /* 24: the tokens of the last three units, or of the last twelve bytes */
    RECALLED = 32,  /* 2 * 2: for each memory, the last two different tokens seen in this context */
    FOLLOWED = 36,  /* 2: for each pointer, the token at this place of the unit that it points to */
    HINTED = 38,    /* the token at this place of the tokenizer's hint */
    AGREEMENT = 39, /* which of those guesses are equal */
    CERTAINTY = 40, /* 2: for each memory, how often its guess has come true */
    FOLLOWING = 42, /* which guesses have been right in this unit */
    HISTORY = 43,   /* 2: for each pointer, how right it was about the last two units */
    NOTES = 45,     /* 3: from the tokenizer */
    PREDICTORS = 48
};
enum { MEMORY_BITS = 13, POINTER_BITS = 10 };

typedef struct {
    uint8_t values[PREDICTORS]; /* Those that change only between units. */
    uint32_t hits[2];           /* Was each memory right about the last token? */
    uint32_t place, tokens; /* Of the unit in progress. */
    uint32_t count;         /* Units so far. */
    uint32_t contexts[2];   /* The units' share of each memory's key. */
    uint32_t cells[2], checks[2];
    uint32_t pointers[2], guesses[2];
    uint64_t recent, shapes; /* The last bytes or two units; the opcodes of the last units. */
    Scanner scanner;
    /* A cell is check:6, repeats:2, older token:4, latest token:4. */
    uint16_t memory[1 << MEMORY_BITS];
    uint16_t followers[3][1 << POINTER_BITS]; /* By a context's hash: the unit that came after it. */
    uint32_t units[BLOCK + 2];                /* From 1, so that 0 can mean none. */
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
    memset(c->memory, 0, sizeof c->memory);
    memset(c->followers, 0, sizeof c->followers);
    c->units[0] = 0;
    scanner_start(&c->scanner, offset);
}

INLINE void begin_unit(Context *c, int layout, const uint8_t *data) {
    Scanner *s = &c->scanner;
    unit_expect(s, layout, data);
    c->place = c->tokens = 0;
    memcpy(c->values + NOTES, s->notes, 3);
    uint32_t near = s->kind, far = (c->shapes & 0xFFF) << 2 | s->kind;
    if (layout == BYTES) near = c->recent & 0xFF, far = c->recent & 0xFFFF;
    if (layout == WORDS) near |= s->notes[2] << 2, far = s->hint;
    c->contexts[0] = hash64(2 * (uint64_t)near + 1);
    c->contexts[1] = hash64(2 * (uint64_t)far + 2);
}

/* Fills in all the predictors of the next token. */
INLINE void predict(Context *restrict c, uint8_t *restrict v) {
    memcpy(v + PREVIOUS, c->values + PREVIOUS, 24), memcpy(v + 40, c->values + 40, 8);
    spread(v + CURRENT, c->tokens);
    uint32_t place = c->place, shift = 28 - 4 * place, recalled[2];
    uint32_t so_far = (c->tokens >> shift) + place;
    for (int i = 0; i < 2; i++) {
        uint32_t key = hash32(c->contexts[i] + so_far);
        uint32_t index = key >> (32 - MEMORY_BITS), check = key >> 3 & 0xFC00, cell = c->memory[index];
        cell &= -(uint32_t)((cell & 0xFC00) == check);
        c->cells[i] = cell, c->checks[i] = index << 16 | check;
        v[RECALLED + 2 * i] = recalled[i] = cell & 15;
        v[RECALLED + 2 * i + 1] = cell >> 4 & 15;
        v[CERTAINTY + i] = c->hits[i] << 3 | ((cell >> 4 & 15) != recalled[i]) << 2 | (cell >> 8 & 3);
    }
    uint32_t a = c->guesses[0] >> shift, b = c->guesses[1] >> shift, hint = c->scanner.hint >> shift;
    uint32_t wrong_a = (a ^ so_far) >> 4, wrong_b = (b ^ so_far) >> 4, wrong_hint = (hint ^ so_far) >> 4;
    v[FOLLOWING] = (wrong_a == 0) | ((wrong_a & 15) == 0) << 1 | (wrong_b == 0) << 2 | (wrong_hint == 0) << 3;
    v[FOLLOWED] = a &= 15, v[FOLLOWED + 1] = b &= 15, v[HINTED] = hint & 15;
    v[AGREEMENT] = (recalled[0] == recalled[1]) | (recalled[0] == a) << 1 | (recalled[1] == a) << 2 | (a == b) << 3;
}

INLINE void accept(Context *c, uint32_t token) {
    for (int i = 0; i < 2; i++) {
        uint32_t cell = c->cells[i], repeats = cell >> 8 & 3, hit = repeats && (cell & 15) == token;
        uint32_t again = (cell & 0x3FF) + ((repeats < 3) << 8);
        uint32_t changed = 0x100 | (repeats ? cell & 15 : token) << 4 | token;
        c->memory[c->checks[i] >> 16] = c->checks[i] | (changed ^ ((changed ^ again) & -hit));
        c->hits[i] = hit;
    }
    c->tokens |= token << (28 - 4 * c->place++);
}

/* The unit that followed this context the last time, or 0. */
INLINE uint32_t swap_follower(Context *c, int table, uint64_t context) {
    uint32_t key = hash64(context + 1), check = key >> 6 & 0xE000;
    uint16_t *cell = &c->followers[table][key >> (32 - POINTER_BITS)];
    uint32_t found = *cell ^ check;
    *cell = check | (c->count + 1);
    return found < 0x2000 ? found : 0;
}

INLINE void end_unit(Context *c, int layout) {
    uint8_t *v = c->values;
    uint32_t tokens = c->tokens, grades[2];
    c->units[++c->count] = tokens;
    uint8_t older[16];
    if (layout == BYTES) {
        memmove(v + PREVIOUS + 2, v + PREVIOUS, 22);
        v[PREVIOUS] = tokens >> 28, v[PREVIOUS + 1] = tokens >> 24 & 15;
        c->recent = c->recent << 8 | tokens >> 24;
    } else {
        memcpy(older, v + PREVIOUS, 16), memcpy(v + PREVIOUS + 8, older, 16);
        spread(v + PREVIOUS, tokens);
        c->recent = c->recent << 32 | tokens;
        c->shapes = c->shapes << 12 | (layout == THUMB ? tokens >> 24 : tokens >> 20);
    }
    for (int i = 0; i < 2; i++) { /* 3: right, 2: the opcode was right, 1: wrong, 0: no pointer */
        uint32_t wrong = c->guesses[i] ^ tokens;
        grades[i] = c->pointers[i] ? 1 + (wrong >> 24 == 0) + (wrong == 0) : 0;
    }
    uint32_t by_long = swap_follower(c, 0, layout == BYTES ? c->recent << 16 : c->recent);
    uint32_t by_short = swap_follower(c, 1, layout == BYTES ? c->recent << 32 : tokens);
    uint32_t by_shape = swap_follower(c, 2, layout == BYTES ? c->recent << 40 : c->shapes << 28);
    /* The first pointer stays with its match, through a slip too, unless a better one is in sight. */
    uint32_t before = v[HISTORY] & 3, next = c->pointers[0] + 1, history = before << 2 | grades[0];
    int stays = grades[0] == 3 || (!by_long && (grades[0] == 2 || (grades[0] && before == 3)));
    if (!stays && (by_long || by_short)) next = by_long ? by_long : by_short, history = by_long ? 3 : 2;
    else if (!grades[0]) next = 0;
    c->pointers[0] = next, v[HISTORY] = history;
    c->pointers[1] = by_shape ? by_shape : grades[1] ? c->pointers[1] + 1 : 0;
    v[HISTORY + 1] = (by_shape != 0) << 3 | ((v[HISTORY + 1] & 3) == 3) << 2 | grades[1];
    for (int i = 0; i < 2; i++) c->guesses[i] = c->units[c->pointers[i]];
}
