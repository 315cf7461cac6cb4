/* Moves through a block token by token, in the same way for training, encoding and decoding.
 *
 * After steps_begin and after each take_token, c->tree is the next token's tree and c->values its predictors.
 *
 * A model with a dictionary has shortcuts: where a match is trusted, one token says how far it is right,
 * in tokens of the unit or in bytes of the next word. That spares a third to a half of the walks.
 */
#pragma once
#include "predictors.h"

enum { SHORTCUT = KINDS * 8, MAX_TREES }; /* The last tree is that of the shortcuts. */
enum { ALL_RIGHT = 15, MAX_REACH = 15, REFUTED = 15, TRUSTED = 6 };

INLINE uint32_t count_trees(int layout, int has_dictionary) { return TREES[layout] + has_dictionary; }

/* What the tree that is stored at this position is called in Context.tree. */
INLINE uint32_t tree_number(int layout, uint32_t position) { return position < TREES[layout] ? position : SHORTCUT; }

INLINE uint32_t common_tokens(uint32_t one, uint32_t other) { return (32 - bit_length(one ^ other)) / 4; }

/* Copies the match's bytes up to the start of its next word to where they would go, past the last unit. */
INLINE uint32_t offer_bytes(Context *c, const Match *best) {
    uint8_t *to = (uint8_t *)c->units + c->count;
    const uint8_t *from = (const uint8_t *)(best == &c->match ? (const void *)c->units : c->dictionary->units) + best->at;
    uint32_t most = best == &c->match || c->visible - best->at > MAX_REACH ? MAX_REACH : c->visible - best->at, reach = 0;
    for (int between = 0; reach < most; reach++) {
        int letter = is_letter(from[reach]);
        if (letter & between & (reach >= 2)) break;
        between = !letter, to[reach] = from[reach];
    }
    return reach;
}

/* Prepares for the first token of a unit that the scanner expects. */
INLINE void open_unit(Context *c, int layout, int refuted) {
    const int bytewise = is_bytewise(layout);
    begin_unit(c, layout);
    if (!c->dictionary) {
        predict(c, layout);
        return;
    }
    /* A match that has gone wrong is told apart only by these four levels. */
    static const uint8_t ASTRAY[12] = {0, 1, 1, 2, 1, 1, 1, 2, 2, 3, 3, 3};
    const int swap = c->found.grade > c->match.grade;
    const Match *best = swap ? &c->found : &c->match, *other = swap ? &c->match : &c->found;
    c->guess = best->guess, c->rival = other->guess;
    c->trusts[0][0] = ASTRAY[best->grade], c->trusts[0][1] = refuted ? REFUTED : best->grade ? 3 + best->grade : 0;
    c->trusts[1][0] = ASTRAY[other->grade], c->trusts[1][1] = other->grade ? 3 + other->grade : 0;
    predict(c, layout);
    if (refuted || best->grade < TRUSTED) return;
    uint8_t *v = c->values;
    c->tree = SHORTCUT;
    v[0] = token_at(c->guess, 0), v[MATCHED] = token_at(c->guess, 1);
    v[RIVAL] = (other->grade ? common_tokens(c->guess, c->rival) : 9);
    v[HINTED] = (best->run < 4 ? best->run : best->run < 64 ? bit_length(best->run) + 1 : 7) | swap << 3;
    if (bytewise) v[ECHOED] = c->reach = offer_bytes(c, best), v[ECHOED + 1] = ((const uint8_t *)c->units)[c->count + c->reach - 1] & 15;
    else v[1] = c->scanner.kind, v[2] = token_at(c->guess, 2), v[3] = token_at(c->guess, 3);
}

INLINE void expect_unit(Context *c, int layout, const uint8_t *data, int encode) {
    if (layout == TEXT) script_expect(&c->scanner, data + c->scanner.at); /* Too little work for a call. */
    else unit_expect(&c->scanner, layout, data);
    memcpy(c->values + NOTES, c->scanner.notes, 3); /* Reading the unit changes them. */
    if (encode) c->whole = is_bytewise(layout) ? (uint32_t)data[c->scanner.at++] << 24 : unit_read(&c->scanner, layout, data);
}

/* `data` holds the block if `encode`, and gets it otherwise. It has room for PADDING bytes more. */
INLINE void steps_begin(Context *c, int layout, const uint8_t *data, int encode) {
    expect_unit(c, layout, data, encode), open_unit(c, layout, 0);
}

/* When encoding: the next token. */
INLINE uint32_t true_token(const Context *c, int layout, const uint8_t *data) {
    if (c->tree != SHORTCUT) return token_at(c->whole, c->place);
    if (!is_bytewise(layout)) return c->whole == c->guess ? ALL_RIGHT : common_tokens(c->whole, c->guess);
    uint32_t right = 0;
    while (right < c->reach && data[c->scanner.at - 1 + right] == ((const uint8_t *)c->units)[c->count + right]) right++;
    return right == c->reach ? ALL_RIGHT : right;
}

/* Closes a whole unit, and has the scanner expect the next. Gives 1 at the end of the block. */
INLINE int close_unit(Context *c, int layout, uint8_t *data, uint32_t size, int thorough, int encode) {
    if (!encode && is_bytewise(layout)) data[c->scanner.at++] = c->tokens >> 24;
    else if (!encode) unit_write(&c->scanner, layout, data, c->tokens);
    if (c->scanner.at >= size) return 1;
    end_unit(c, layout, thorough), expect_unit(c, layout, data, encode);
    return 0;
}

/* Takes any token below 16. Gives 1 if that ends the block. */
INLINE int take_token(Context *c, int layout, uint8_t *data, uint32_t size, uint32_t token, int encode) {
    int refuted = 0, whole;
    if (c->tree != SHORTCUT) {
        accept(c, layout, token);
        whole = c->place == unit_length(&c->scanner, layout, c->tokens);
    } else if (is_bytewise(layout)) {
        refuted = token < c->reach;
        uint32_t count = refuted ? token : c->reach;
        for (; count > !refuted; count--) {
            c->tokens = unit_at(c->units, 1, c->count);
            if (close_unit(c, layout, data, size, 0, encode)) return 1;
        }
        c->tokens = unit_at(c->units, 1, c->count), whole = !refuted;
    } else {
        memset(c->values + CURRENT, 0, 8);
        for (whole = 0; !whole && c->place < token; whole = c->place == unit_length(&c->scanner, layout, c->tokens))
            append(c, token_at(c->guess, c->place));
        c->trusts[0][1] = REFUTED;
    }
    if (whole && close_unit(c, layout, data, size, 1, encode)) return 1;
    if (whole || refuted) open_unit(c, layout, refuted);
    else predict(c, layout);
    return 0;
}
