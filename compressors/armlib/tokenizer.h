/* One entry to the tokenizers of all layouts. `data` is the block, followed by PADDING zeros. */
#pragma once
#include "a32.h"
#include "a64.h"
#include "data.h"
#include "thumb.h"

/* A model has a tree for each kind of unit and each place in it: tree number kind * 8 + place. */
enum { MAX_TREES = KINDS * 8 };
static const uint8_t TREES[LAYOUTS] = {[PAPER] = 8, [A32] = 24, [THUMB] = 24, [A64] = 8, [WORDS] = 16, [BYTES] = 2};

/* Sets the kind, hint and notes of the unit at s->at. */
INLINE void unit_expect(Scanner *s, int layout, const uint8_t *data) {
    switch (layout) {
    case A32: a32_expect(s); break;
    case THUMB: thumb_expect(s); break;
    case A64: a64_expect(s); break;
    case WORDS: words_expect(s, data); break;
    case BYTES: bytes_expect(s, data); break;
    }
}

/* How many tokens the unit has. Only its first two are looked at. */
INLINE uint32_t unit_length(const Scanner *s, int layout, uint32_t tokens) {
    if (layout == BYTES) return 2;
    return layout == THUMB && s->kind == PLAIN && !thumb_is_wide(tokens >> 24) ? 5 : 8;
}

INLINE uint32_t map_word(Scanner *s, int layout, uint32_t word, int encode) {
    switch (layout) {
    case PAPER: return paper_map(word, encode);
    case A32: return a32_map(s, word, encode);
    case THUMB: return map_literal(s, word, encode);
    case A64: return a64_map(s, word, encode);
    default: return add_or_undo(word, -s->base, encode);
    }
}

INLINE uint32_t unit_read(Scanner *s, int layout, const uint8_t *data) {
    const uint8_t *p = data + s->at;
    uint32_t tokens, size = 4;
    if (layout == BYTES) tokens = (uint32_t)*p << 24, size = 1;
    else if (layout != THUMB || s->kind != PLAIN) tokens = map_word(s, layout, load32(p), 1);
    else if (thumb_is_wide(p[1])) tokens = thumb_wide(s, load16(p) << 16 | load16(p + 2), 1);
    else tokens = thumb_narrow(s, load16(p), 1) << 12, size = 2;
    s->at += size;
    return tokens;
}

INLINE void unit_write(Scanner *s, int layout, uint8_t *data, uint32_t tokens) {
    uint8_t *p = data + s->at;
    uint32_t size = 4;
    if (layout == BYTES) {
        *p = tokens >> 24, size = 1;
    } else if (layout != THUMB || s->kind != PLAIN) {
        store32(p, map_word(s, layout, tokens, 0));
    } else if (thumb_is_wide(tokens >> 24)) {
        uint32_t word = thumb_wide(s, tokens, 0);
        store16(p, word >> 16), store16(p + 2, word);
    } else {
        store16(p, thumb_narrow(s, tokens >> 12, 0)), size = 2;
    }
    s->at += size;
}
