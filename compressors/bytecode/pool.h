/* The constant pool, and the indexes that point into it.
 * Compilers add constants in the order of first use, so most indexes name the next one not used yet. */
#ifndef BYTECODE_POOL_H
#define BYTECODE_POOL_H

#include "tokens.h"

enum {
    TEXT = 1,
    LONG = 5,
    DOUBLE = 6,
    CLASS = 7,
    STRING = 8,
    NAME_AND_TYPE = 12,
    HANDLE = 15,
    METHOD_TYPE = 16
};
enum { POOL_END = 0, SIZED_TEXT = 2 }; /* Tokens in the place of a tag; no constant has these tags. */
enum { WANT_OPERAND, WANT_TEXT, WANT_CLASS, WANT_ANY };
enum { GUESSED = 0, AHEAD = 1, HIGH_BYTE = 32, TWO_BYTES = 63, DIRECT = 64 }; /* An index's first token. */

/* The bytes after a tag, not counting text; 0 if there is no such tag. */
static inline int constant_size(int tag) {
    static const uint8_t sizes[] = {0, 2, 0, 4, 4, 8, 8, 2, 2, 4, 4, 4, 4, 0, 0, 3, 2, 4, 4, 2, 2};
    return tag < (int)sizeof sizes ? sizes[tag] : 0;
}

static inline Constant *constant(Walk *w, uint32_t index) { return &w->pool[index % POOL_SIZE]; }

/* A hash of what a constant says, the same in every class; or of its index, if it lies in another block. */
static uint32_t meaning(Walk *w, uint32_t index, int depth) {
    const Constant *entry = constant(w, index);
    if (!entry->tag) return index;
    if (entry->tag < CLASS || !depth) return entry->hash;
    return H3(entry->tag, meaning(w, entry->links[0], depth - 1), meaning(w, entry->links[1], depth - 1));
}

/* The descriptor of a field or method; an empty constant if that is unknown. */
static inline const Constant *descriptor(Walk *w, uint32_t index) {
    return constant(w, constant(w, constant(w, index)->links[1])->links[1]);
}

/* The first index after `index` that is unused and may be of the wanted sort. */
static uint32_t next_unused(Walk *w, uint32_t index, int want) {
    for (int tries = 0; tries < 1024; tries++) {
        const Constant *entry = constant(w, ++index);
        int tag = entry->tag;
        int fits = want == WANT_OPERAND ? tag != TEXT
                   : want == WANT_TEXT  ? tag == TEXT
                                        : want == WANT_ANY || tag == CLASS;
        if (!entry->used && (fits || !tag)) break;
    }
    return index;
}

static inline uint32_t *cursor(Walk *w, int want) { return &w->cursors[want != WANT_OPERAND]; }

static inline uint32_t upcoming(Walk *w, int want) { return next_unused(w, *cursor(w, want), want); }

static int index_token(Walk *w, uint32_t index, int want, uint32_t guess) {
    if (index == guess) return GUESSED;
    uint32_t ahead = *cursor(w, want);
    for (int first = AHEAD; first < HIGH_BYTE && ahead < index; first++)
        if ((ahead = next_unused(w, ahead, want)) == index) return first;
    return index < 256 - DIRECT ? DIRECT + (int)index : least(HIGH_BYTE + (index >> 8), TWO_BYTES);
}

static uint32_t index_value(Walk *w, uint32_t index, int want, uint32_t guess, const Context *in) {
    int first = token(w, w->encoding ? index_token(w, index, want, guess) : 0, in, 0);
    if (first == GUESSED) return guess;
    if (first >= DIRECT) return first - DIRECT;
    if (first == TWO_BYTES) return tail(w, index, 2, in, first);
    if (first >= HIGH_BYTE) return (first - HIGH_BYTE) << 8 | tail(w, index, 1, in, first);
    for (index = *cursor(w, want); first--;) index = next_unused(w, index, want);
    return index;
}

/* An index outside the pool. */
static uint32_t index_field(Walk *w, int width, int want, uint32_t guess, const Context *in) {
    uint32_t index = peek(w, width);
    index = store(w, width, supplied(w, width) ? index : index_value(w, index, want, guess, in));
    Constant *entry = constant(w, index);
    if (!entry->used && index > *cursor(w, want)) *cursor(w, want) = index;
    entry->used = 1;
    note(w, in, meaning(w, index, 3));
    return index;
}

/* A name and its descriptor, which is most often the one that the name had before. */
static uint32_t name_and_descriptor(Walk *w, uint32_t place, uint32_t hint) {
    uint32_t next = meaning(w, upcoming(w, WANT_TEXT), 0), kind = constant(w, upcoming(w, WANT_TEXT))->last;
    uint32_t name = index_field(
        w, 2, WANT_TEXT, 0,
        IN(F_NAME, place, H(place, next), H(place, hint), H(place, kind), H3(place, hint, w->signature)));
    Constant *entry = constant(w, name), *after = constant(w, upcoming(w, WANT_TEXT));
    uint32_t known = H(place, entry->links[0] != 0), said = meaning(w, name, 0);
    entry->links[0] = index_field(w, 2, WANT_TEXT, entry->links[0],
                                  IN(F_DESCRIPTOR, known, H(known, after->last), H(known, said),
                                     H(known, after->hash), H3(known, hint, w->signature)));
    return entry->links[0];
}

typedef struct {
    uint32_t index, tags, before, earlier; /* `before` and `earlier` are the hashes of the last two texts */
    uint32_t last, bootstrap;              /* the last byte of the last text; the last bootstrap method */
} PoolPlace;

/* Text of `size` bytes or, if that is negative, text ended by a zero token. */
static void pool_text(Walk *w, Constant *entry, PoolPlace *place, int size) {
    uint64_t last = 0;
    uint32_t whole = 0, word = 0, other = 0, segment = 0, shape = 0, role = entry->role;
    int field = role == 2 * NAME_AND_TYPE    ? F_NAME_TEXT
                : role && role != 2 * STRING ? F_TYPE_TEXT
                                             : F_OTHER_TEXT;
    for (int i = 0; size < 0 ? w->at <= w->length && !w->coder->failed : i < size && more(w); i++) {
        uint32_t contexts[MIX_CONTEXTS] = {H3(role, shape, i ? last & 0xFF : 256 + place->last),
                                           H(last & 0xFFFF, i ? 0 : place->earlier),
                                           last & 0xFFFFFF,
                                           H((uint32_t)last, last >> 32 & 0xFF),
                                           H(whole, place->before),
                                           H(word, word ? 0 : other),
                                           H3(segment, other, shape)};
        int byte = code_byte(w->coder, size < 0 && i == -size - 1 ? 0 : w->block[w->at], contexts,
                             2 * field + (i < 2));
        if (size < 0 && !byte) break;
        entry->last = (uint8_t)store(w, 1, byte);
        int upper = byte >= 'A' && byte <= 'Z', letter = upper || (byte >= 'a' && byte <= 'z');
        if (!letter || (upper && (last & 0x20))) other = word ? word : other, word = 0;
        if (letter) word = H(word, byte | 0x20);
        segment = byte == ';' || byte == '(' || byte == ')' || byte == '<' ? 0 : H(segment, byte);
        /* The brackets that are open, and whether the parameters have been closed. */
        shape += byte == '<' ? 4 : byte == '>' ? -4 : byte == '(' || byte == ')';
        if (byte == '(' && !i) field = F_TYPE_TEXT;
        last = last << 8 | byte, whole = H(whole, byte);
    }
    entry->hash = whole;
    place->earlier = place->before, place->before = whole, place->last = entry->last;
}

/* An index within the pool. One that points ahead tells what that constant will be. */
static void pool_link(Walk *w, Constant *entry, const PoolPlace *place, int which) {
    uint32_t role = 2 * entry->tag + which, *newest = cursor(w, WANT_ANY);
    uint32_t sibling = which ? meaning(w, entry->links[0], 2) : place->before;
    uint32_t guess = role == 2 * NAME_AND_TYPE + 1 ? constant(w, entry->links[0])->links[0] : 0;
    uint32_t fresh = H3(role, which && entry->links[0] > place->index, guess != 0);
    if (*newest < place->index) *newest = place->index;
    const Context *in = IN(F_LINK, fresh, H(fresh, place->tags & 0xFFFF), H(role, sibling),
                           H(fresh, place->before), H3(fresh, place->tags, entry->role));
    uint32_t index = store(w, 2, index_value(w, peek(w, 2), WANT_ANY, guess, in));
    entry->links[which] = (uint16_t)index;
    if (index > place->index) constant(w, index)->role = (uint8_t)role, constant(w, index)->used = 1;
    if (role == 2 * NAME_AND_TYPE + 1) constant(w, entry->links[0])->links[0] = (uint16_t)index;
    note(w, in, index > *newest ? role : meaning(w, index, 2));
    if (index > *newest) *newest = index;
}

static int tag_token(const Walk *w, int end) {
    int tag = w->block[w->at], size = big_endian(w->block + w->at + 1, 2);
    if (w->at >= end || !constant_size(tag)) return POOL_END;
    return tag == TEXT && (w->at + 3 + size > w->length || memchr(w->block + w->at + 3, 0, size)) ? SIZED_TEXT
                                                                                                  : tag;
}

/* Constants from `index` on, which the encoder stops at `end`. Returns the index after the last. */
static uint32_t pool(Walk *w, uint32_t index, int end) {
    PoolPlace place = {.index = index};
    while (more(w)) {
        Constant *entry = constant(w, place.index);
        uint32_t role = entry->role;
        int sort = symbol(w, w->encoding ? tag_token(w, end) : 0,
                          IN(F_TAG, role, H(role, place.tags & 0xFFFFFF), H(role, place.before),
                             H3(role, place.before, place.earlier), H3(role, place.tags, place.last)));
        int tag = sort == SIZED_TEXT ? TEXT : sort, size = constant_size(tag);
        if (!size) break;
        entry->tag = (uint8_t)store(w, 1, tag);
        if (sort == TEXT) {
            int start = w->at += 2;
            pool_text(w, entry, &place,
                      w->encoding ? -1 - (int)big_endian(w->block + start - 2, 2) : -BLOCK - 2);
            patch(w, start - 2, 2, w->at - start);
        } else if (sort == SIZED_TEXT) {
            pool_text(w, entry, &place, plain_field(w, 2, IN(F_SIZE, 1, role)));
        } else if (tag < CLASS) {
            for (int i = 0; i < size; i++) {
                uint32_t column = H(tag, i), above = w->at > size ? w->block[w->at - size - 1] : 0;
                above = (int)(place.tags & 0xFF) == tag ? above : 256;
                entry->hash =
                    H(entry->hash, plain_field(w, 1,
                                               IN(F_LITERAL, column, H(column, entry->hash), H(column, above),
                                                  H3(column, entry->hash, place.before))));
            }
        } else {
            int dynamic = tag == 17 || tag == 18; /* These start with the number of a bootstrap method. */
            if (tag == HANDLE) plain_field(w, 1, IN(F_LITERAL, tag));
            if (dynamic) place.bootstrap = near_field(w, 2, place.bootstrap, IN(F_LITERAL, tag));
            for (int which = dynamic; which < size / 2; which++) pool_link(w, entry, &place, which);
        }
        if (tag == LONG || tag == DOUBLE) constant(w, ++place.index)->used = 1;
        place.index++, place.tags = place.tags << 8 | tag;
    }
    w->cursors[1] = 0;
    return place.index;
}

#endif
