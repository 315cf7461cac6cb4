/* Turns a block's fields into tokens for the entropy stage, and back.
 *
 * Every function here and in the headers above it runs in both directions. It reads a field from the
 * block, passes it through `token`, and stores what comes back: the same value when encoding, the decoded
 * one otherwise. So contexts may use only what was stored before, and only the encoder may look ahead.
 */
#ifndef BYTECODE_TOKENS_H
#define BYTECODE_TOKENS_H

/* What a token stands for. Each field has its own contexts and weights. */
enum {
    F_ITEM,
    F_RAW,
    F_SIZE,
    F_EXCESS,
    F_VERSION,
    F_FLAGS,
    F_COUNT,
    F_CLASS,
    F_TAG,
    F_LINK,
    F_LITERAL,
    F_NAME_TEXT,
    F_TYPE_TEXT,
    F_OTHER_TEXT,
    F_NAME,
    F_DESCRIPTOR,
    F_ATTRIBUTE,
    F_LAYOUT,
    F_CELL,
    F_CELL_INDEX,
    F_LIMIT,
    F_OPCODE,
    F_OPERAND,
    F_CONSTANT,
    F_BRANCH,
    F_CASE,
    F_POSITION,
    F_EXTENT,
    F_LINE,
    F_FRAME,
    F_FRAME_TYPE,
    FIELDS
};

#define HINTS 5
#define MIX_CONTEXTS (HINTS + 2)
#define MIX_KINDS (2 * FIELDS)
#include "../mixing/mixing.h"

#define BLOCK 4096
#define SLACK 128 /* Zeros after the block. No step goes further than this without asking `more`. */
#define POOL_SIZE 8192
#define MAX_MACROS 52
#define MAX_PATTERN 16
#define MAX_LAYOUTS 16

typedef struct {
    uint8_t bytes[MAX_PATTERN];
    uint32_t fixed; /* bit i is set unless byte i is a wildcard */
    int length;
} Pattern;

typedef struct {
    Pattern patterns[MAX_MACROS];
    int count;
} Macros;

/* What is known of a constant. All zero for one that lies in another block. */
typedef struct {
    uint32_t hash;
    uint16_t links[2]; /* For text, links[0] is the descriptor that last went with this name. */
    uint8_t tag, role, used, last;
} Constant;

typedef struct {
    MixCoder *coder;
    const Macros *macros;
    int encoding, at, length;
    uint32_t previous[FIELDS], recent[2]; /* the last value of each field, and the last two of any */
    uint32_t fixed;                       /* bit i: a macro has supplied the byte at macro_at + i */
    int macro_at, macro_end;
    uint32_t cursors[2], names[MAX_LAYOUTS], line, signature, last_layout;
    int code_size, code_known; /* of the last method; known if `marks` and `opcodes` describe it */
    uint8_t block[BLOCK + SLACK], marks[BLOCK + SLACK], opcodes[BLOCK + SLACK];
    Constant pool[POOL_SIZE];
} Walk;

typedef struct {
    int field;
    uint32_t hints[HINTS];
} Context;

#define IN(field, ...) (&(Context){field, {__VA_ARGS__}})
#define H(a, b) mix_hash(a, b)
#define H3(a, b, c) H(H(a, b), c)

static inline int least(int a, int b) { return a < b ? a : b; }

static inline int more(const Walk *w) { return w->at < w->length && !w->coder->failed; }

static inline uint32_t big_endian(const uint8_t *bytes, int width) {
    uint32_t value = 0;
    for (int i = 0; i < width; i++) value = value << 8 | bytes[i];
    return value;
}

static inline uint32_t peek(const Walk *w, int width) { return big_endian(w->block + w->at, width); }

static inline void patch(Walk *w, int at, int width, uint32_t value) {
    for (int i = width; i--; value >>= 8) w->block[at + i] = (uint8_t)value;
}

static inline uint32_t store(Walk *w, int width, uint32_t value) {
    patch(w, w->at, width, value);
    w->at += width;
    return big_endian(w->block + w->at - width, width);
}

/* Whether a macro has supplied all of the next `width` bytes. */
static inline int supplied(const Walk *w, int width) {
    uint32_t all = (1u << width) - 1;
    return w->at < w->macro_end && (w->fixed >> (w->at - w->macro_at) & all) == all;
}

MIX_HOT static int code_byte(MixCoder *coder, int byte, const uint32_t *contexts, int kind) {
    return mix_byte(coder, byte & 0xFF, contexts, kind);
}

/* `part` is 0 for a value's first token, and otherwise a hash of the tokens before this one. */
static int token(Walk *w, int byte, const Context *in, uint32_t part) {
    uint32_t base = H(part, in->field), contexts[MIX_CONTEXTS];
    for (int i = 0; i < HINTS; i++) contexts[i] = H(base, in->hints[i]);
    contexts[HINTS] = H(base, w->previous[in->field]);
    contexts[HINTS + 1] = H3(base, w->recent[0], w->recent[1]);
    return code_byte(w->coder, byte, contexts, 2 * in->field + (part != 0));
}

static inline uint32_t note(Walk *w, const Context *in, uint32_t value) {
    w->recent[1] = w->recent[0];
    return w->recent[0] = w->previous[in->field] = value;
}

/* A value of one token. */
static inline int symbol(Walk *w, int byte, const Context *in) { return note(w, in, token(w, byte, in, 0)); }

/* The low `width` bytes of a value, high byte first, after the token `first`. */
static uint32_t tail(Walk *w, uint32_t value, int width, const Context *in, int first) {
    uint32_t result = 0;
    for (int i = width; i--;)
        result = result << 8 | token(w, value >> 8 * i & 0xFF, in, H3(first, i, result) | 1);
    return result;
}

/* Any value: 0 to 239 as one token; 240 + n and a byte up to 3823; else 254 and two bytes, or 255 and four.
 */
static uint32_t number(Walk *w, uint32_t value, const Context *in) {
    int first = value < 240    ? (int)value
                : value < 3824 ? 240 + (int)(value - 240) / 256
                               : 254 + (value > 0xFFFF);
    first = token(w, first, in, 0);
    if (first < 240) return note(w, in, first);
    if (first < 254) return note(w, in, 240 + (first - 240) * 256 + tail(w, value - 240, 1, in, first));
    return note(w, in, tail(w, value, first == 254 ? 2 : 4, in, first));
}

/* A value of `width` bytes as its distance from `base`: 0, -1, 1, -2, ... are the numbers 0, 1, 2, 3, ... */
static uint32_t distance(Walk *w, uint32_t value, int width, uint32_t base, const Context *in) {
    int unused = 32 - 8 * width;
    int32_t step = (int32_t)((value - base) << unused) >> unused;
    uint32_t folded = number(w, (uint32_t)step << 1 ^ (uint32_t)(step >> 31), in);
    return base + (folded >> 1 ^ -(folded & 1));
}

static uint32_t plain_field(Walk *w, int width, const Context *in) {
    uint32_t value = peek(w, width);
    return store(w, width,
                 supplied(w, width) ? value
                 : width == 1       ? (uint32_t)symbol(w, value, in)
                                    : number(w, value, in));
}

static uint32_t near_field(Walk *w, int width, uint32_t base, const Context *in) {
    return store(w, width, distance(w, peek(w, width), width, base, in));
}

/* A length or count at `at`, coded after what it measures, as its distance from the `actual` one. */
static void late_field(Walk *w, int at, int width, uint32_t actual) {
    int cut = w->at >= w->length;
    uint32_t stated = big_endian(w->block + at, width);
    patch(w, at, width, distance(w, stated, width, actual, IN(F_EXCESS, cut, H(cut, width), cut, cut, cut)));
}

/* Bytes of unknown meaning. Strides of 4 and 10 suit the tables that a block most often starts within. */
static void raw_bytes(Walk *w, uint32_t count, uint32_t kind) {
    uint64_t last = 0, older = 0;
    for (uint32_t i = 0; i < count && more(w); i++) {
        uint32_t one = last & 0xFF, two = last & 0xFFFF, four = last >> 24 & 0xFF, ten = older >> 8 & 0xFF;
        const Context *in =
            IN(F_RAW, H3(kind, least(i, 24), one), (uint32_t)last, H(four, one == (last >> 32 & 0xFF)),
               H(ten, one == (older >> 16 & 0xFF)), H(two >> 8, one == 0));
        older = older << 8 | last >> 56;
        last = last << 8 | plain_field(w, 1, in);
    }
}

#endif
