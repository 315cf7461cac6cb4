/* The predictors: 4-bit facts about what came before a token in its block, which the trees ask about. */
#pragma once
#include "dictionary.h"

enum {
    CURRENT = 0,    /* 7: this unit's tokens so far, then zeros */
    TOKEN = 7,      /* No predictor: the token itself in rows for training, and otherwise zero. */
    PREVIOUS = 8,   /* 16: the tokens of the last two units, or of the last eight bytes */
    RECALLED = 24,  /* 2: the last two different tokens that followed this unit's tokens so far */
    MATCHED = 26,   /* the token at this place of the match: the unit that followed the same units before */
    HINTED = 27,    /* the token at this place of the tokenizer's hint */
    TRUST = 28,     /* how right the match and the hint have been */
    NOTES = 29,     /* 3: from the tokenizer */
    PREDICTORS = 32,
    /* With a dictionary, tokens 4 to 6 replace those of the unit before last, to make room for these: */
    RIVAL = 4,       /* like MATCHED, for the worse of the block's match and the dictionary's */
    RIVAL_TRUST = 5,
    CONSENT = 6,     /* which of the guesses agree */
    /* And for bytes: */
    ECHO = 1,        /* how the next two compare with the other guesses */
    ECHOED = 2       /* 2: like RECALLED, under the tokenizer's second topic */
};
enum { MEMORY_BITS = 14, FOLLOWER_BITS = 10 };

typedef struct {
    uint8_t values[PREDICTORS];
    uint32_t tree;          /* For the next token. */
    uint32_t place, tokens; /* Of the unit in progress. */
    uint32_t whole;         /* When encoding: all its tokens. */
    uint32_t count;         /* Units so far. */
    uint32_t salt, cell;    /* The unit's share of the key into `memory`, and the cell for this token. */
    uint32_t echo_salt, echo_cell;
    Match match, found;     /* In the block, and in the dictionary. */
    uint32_t guess, rival;  /* Their tokens, the better first. */
    uint32_t trusts[2][2];  /* For each: once it has gone wrong in this unit, and until then. */
    uint32_t reach;         /* The bytes that a shortcut offers. */
    uint64_t trail, recent; /* The latter leaves out the units that stand aside. */
    const Dictionary *dictionary; /* Or NULL. */
    uint32_t visible;             /* Matches in it lie below this unit. */
    Scanner scanner;              /* It and all before it are in reach of one short offset. */
    uint8_t memory[1 << MEMORY_BITS];       /* The older token on top of the latest. */
    uint16_t followers[2 << FOLLOWER_BITS]; /* By a context's hash: the unit that came after it. */
    uint32_t units[MARGIN + BLOCK + 2]; /* 0 means none. */
} Context;

INLINE uint32_t hash64(uint64_t key) { return key * 0x9E3779B97F4A7C15ull >> 32; }
INLINE uint32_t token_at(uint32_t tokens, uint32_t place) { return tokens >> (28 - 4 * place) & 15; }

INLINE uint32_t memory_cell(uint32_t salt, uint32_t so_far, uint32_t place) { return hash32(salt + so_far + place) >> (32 - MEMORY_BITS); }

/* The nibbles of one half of a number, top first. */
INLINE void spread_half(uint8_t *values, uint64_t number, uint8_t half) {
    typedef uint8_t Bytes __attribute__((vector_size(8)));
    const Bytes bytes = (Bytes)number;
#ifdef __clang__
#define PICK(...) __builtin_shufflevector(bytes >> 4, bytes & 15, __VA_ARGS__)
#else
#define PICK(...) __builtin_shuffle(bytes >> 4, bytes & 15, (Bytes){__VA_ARGS__})
#endif
#if __BYTE_ORDER__ == __ORDER_LITTLE_ENDIAN__
    const Bytes nibbles = half ? PICK(7, 15, 6, 14, 5, 13, 4, 12) : PICK(3, 11, 2, 10, 1, 9, 0, 8);
#else
    const Bytes nibbles = half ? PICK(0, 8, 1, 9, 2, 10, 3, 11) : PICK(4, 12, 5, 13, 6, 14, 7, 15);
#endif
#undef PICK
    memcpy(values, &nibbles, 8);
}

INLINE void spread(uint8_t *values, uint64_t number) { spread_half(values, number, 0), spread_half(values + 8, number, 1); }

static void context_start(Context *c, const Dictionary *dictionary, uint32_t offset) {
    memset(c, 0, offsetof(Context, units[MARGIN]));
    scanner_start(&c->scanner, offset);
    c->dictionary = dictionary;
    if (dictionary) c->visible = dictionary->visible, c->count = MARGIN;
}

/* Sets the values that hold for the whole of the unit, which the scanner expects. */
INLINE void begin_unit(Context *c, int layout) {
    const Scanner *s = &c->scanner;
    c->place = c->tokens = 0;
    memset(c->values + CURRENT, 0, 8);
    spread(c->values + PREVIOUS, c->recent);
    c->salt = c->dictionary ? hash32(s->topic + s->kind) : hash64(s->topic + s->kind + 1);
    if (is_bytewise(layout)) c->echo_salt = hash32(s->echo + 0x10000);
}

/* Brings `values` up to date for the next token. */
INLINE void predict(Context *c, int layout) {
    uint32_t place = c->place, shift = 28 - 4 * place, so_far = c->tokens >> shift;
    uint32_t cell = memory_cell(c->salt, so_far, place), recalled = c->memory[cell];
    uint32_t guess = c->guess >> shift, hint = c->scanner.hint >> shift;
    c->cell = cell, c->tree = c->scanner.kind * 8 + place;
    c->values[RECALLED] = recalled & 15, c->values[RECALLED + 1] = recalled >> 4;
    c->values[MATCHED] = guess & 15, c->values[HINTED] = hint & 15;
    if (!c->dictionary) {
        c->values[TRUST] = 4 * c->match.grade + 2 * ((guess ^ so_far) < 16) + ((hint ^ so_far) < 16);
        return;
    }
    uint32_t rival = c->rival >> shift;
    c->values[TRUST] = c->trusts[0][(guess ^ so_far) < 16], c->values[RIVAL_TRUST] = c->trusts[1][(rival ^ so_far) < 16];
    c->values[RIVAL] = rival & 15;
    c->values[CONSENT] = (guess == rival) | !((guess ^ recalled) & 15) << 1 | !((rival ^ recalled) & 15) << 2 | ((hint ^ so_far) < 16) << 3;
    if (is_bytewise(layout)) {
        uint32_t echoed = c->memory[c->echo_cell = memory_cell(c->echo_salt, so_far, place)];
        c->values[ECHOED] = echoed & 15, c->values[ECHOED + 1] = echoed >> 4;
        c->values[ECHO] = (echoed == 0) | (recalled == 0) << 1 | !((echoed ^ recalled) & 15) << 2 | !((echoed ^ guess) & 15) << 3;
    }
}

INLINE uint8_t remember(uint32_t latest, uint32_t older, uint32_t token) {
    return (latest == token ? older : latest) << 4 | token;
}

/* Adds a token to the unit. */
INLINE void append(Context *c, uint32_t token) {
    uint32_t place = c->place++;
    c->tokens |= token << (28 - 4 * place);
    c->values[place + (c->dictionary && place >= RIVAL ? PREVIOUS + 8 : CURRENT)] = token;
}

/* The same for a token that `predict` prepared for. */
INLINE void accept(Context *c, int layout, uint32_t token) {
    c->memory[c->cell] = remember(c->values[RECALLED], c->values[RECALLED + 1], token);
    if (is_bytewise(layout) && c->dictionary) {
        uint32_t check;
        c->memory[c->echo_cell] = remember(c->values[ECHOED], c->values[ECHOED + 1], token);
        if (!c->place) __builtin_prefetch(dictionary_cell(c->dictionary, 1, c->trail << 8 | token << 4, &check));
    }
    append(c, token);
}

/* The unit that followed this context the last time, or 0. */
INLINE uint32_t swap_follower(uint16_t *cell, uint32_t check, uint32_t next) {
    uint32_t found = *cell ^ check;
    *cell = check | next;
    return found < 0x2000 ? found : 0;
}

/* The match of a model without a dictionary, after a unit. */
INLINE void seek_plainly(Context *c, int bytewise) {
    Match *m = &c->match;
    uint32_t tokens = c->tokens, wrong = c->guess ^ tokens;
    uint32_t long_key = hash64((bytewise ? c->recent << 24 : c->recent) + 1), short_key = hash64((bytewise ? c->recent << 40 : tokens) + 1);
    c->units[++c->count] = tokens;
    uint32_t by_long = swap_follower(c->followers + (long_key >> (32 - FOLLOWER_BITS)), long_key >> 6 & 0xE000, c->count + 1);
    uint32_t by_short = swap_follower(c->followers + (1 << FOLLOWER_BITS) + (short_key >> (32 - FOLLOWER_BITS)), short_key >> 6 & 0xE000, c->count + 1);
    /* A match is followed while it is right, and through a slip unless a longer one is in sight. */
    uint32_t right = (m->grade != 0) & (wrong == 0);
    uint32_t slipped = (m->grade != 0) & ((wrong >> 24 == 0) | (m->grade == 3) | (by_short == 0));
    uint32_t next = m->at + 1, grade = 2 + (m->grade >= 2);
    uint32_t other = slipped ? next : by_short, other_grade = other != 0;
    other = by_long ? by_long : other, other_grade = by_long ? 2 : other_grade;
    m->at = right ? next : other, m->grade = right ? grade : other_grade;
    c->guess = c->units[m->at];
}

/* The two matches of a model with a dictionary, after a unit. Only if `thorough` are better ones looked for. */
INLINE void seek_both(Context *c, int bytewise, int thorough) {
    const Dictionary *d = c->dictionary;
    unit_put(c->units, bytewise, c->count++, c->tokens), c->trail = lengthen(c->trail, bytewise, c->tokens);
    match_follow(&c->match, bytewise, c->tokens, c->count), match_follow(&c->found, bytewise, c->tokens, c->visible);
    if (thorough) {
        uint32_t key = stir(c->trail);
        uint32_t candidate = swap_follower(c->followers + (key >> (31 - FOLLOWER_BITS)), key >> 5 & 0xE000, c->count);
        if (c->match.score < SETTLED) match_consider(&c->match, bytewise, c->units, candidate, c->units, c->count, bytewise ? 4 : 1);
        if (c->found.score < SETTLED)
            match_consider(&c->found, bytewise, d->units, dictionary_find(d, bytewise, c->trail, c->visible), c->units, c->count, bytewise ? 6 : 2);
    }
    match_guess(&c->match, bytewise, c->units), match_guess(&c->found, bytewise, d->units);
}

INLINE void end_unit(Context *c, int layout, int thorough) {
    if (!c->scanner.aside) c->recent = lengthen(c->recent, is_bytewise(layout), c->tokens);
    if (c->dictionary) seek_both(c, is_bytewise(layout), thorough);
    else seek_plainly(c, is_bytewise(layout));
}
