/* The encoder's guesses at what lies ahead. A block may start anywhere in a class file, without the pool
 * that names its attributes, so everything is told by its shape. A wrong guess only costs bits.
 * Loading a model parses its dictionary with these guesses, so only like_class_file may ever change. */
#ifndef BYTECODE_SURVEY_H
#define BYTECODE_SURVEY_H

#include "code.h"

enum {
    L_BYTES,
    L_CODE,
    L_FRAMES,
    L_BOOTSTRAP,
    L_INDEX,
    L_LINES,
    L_LOCALS,
    L_LOCAL_TYPES,
    L_CLASSES,
    L_INNER,
    L_MARKERS,
    L_PARAMETERS,
    LAYOUTS
};

#define MAGIC 0xCAFEBABE

/* `b` is followed by SLACK zeros in all of these. */
static inline uint32_t u2(const uint8_t *b) { return big_endian(b, 2); }
static inline uint32_t u4(const uint8_t *b) { return big_endian(b, 4); }

static inline int like_attribute(const uint8_t *b) { return u2(b) && !u2(b + 2); }

static inline int like_member(const uint8_t *b) {
    return u2(b) < 0x8000 && u2(b + 2) && u2(b + 4) && u2(b + 6) < 8 && (!u2(b + 6) || like_attribute(b + 8));
}

static inline int like_code(const uint8_t *b) {
    return like_attribute(b) && !b[6] && !b[8] && u4(b + 10) && u4(b + 10) < 0x10000 &&
           u4(b + 10) + 12 <= u4(b + 2);
}

static inline int has_rows(const uint8_t *b, uint32_t width) {
    return u2(b + 6) && u4(b + 2) == 2 + width * u2(b + 6);
}

/* Whether these are the flags after the pool, which can pass for the tag of a number or a method type. */
static inline int like_class_flags(const uint8_t *b) {
    return (b[0] & 2 ? b[1] <= 1 : (b[1] & 0xEE) == 0x20) && !(b[0] & 0x89) && u2(b + 2) && u2(b + 6) < 32;
}

static int guess_layout(const uint8_t *b, int in_code, int before) {
    uint32_t size = u4(b + 2);
    if (has_rows(b, 10) && (in_code || !u2(b + 8))) return before == L_LOCALS ? L_LOCAL_TYPES : L_LOCALS;
    if (has_rows(b, 4) && u2(b + 10) && (in_code ? before == L_CODE : !u2(b + 8))) return L_LINES;
    if (in_code) return size > 2 && u2(b + 6) < size && before != L_FRAMES ? L_FRAMES : L_BYTES;
    if (size == 2) return L_INDEX;
    if (like_code(b) && !has_rows(b, 8)) return L_CODE;
    if (has_rows(b, 2)) return L_CLASSES;
    if (has_rows(b, 4)) return L_MARKERS;
    if (b[6] && size == 1 + 4u * b[6]) return L_PARAMETERS;
    if (u2(b + 6) && size % 2 == 0 && size >= 2 + 6 * u2(b + 6) && between(u2(b + 10), 1, 5) &&
        !has_rows(b, 8) && b[14] < 32)
        return L_BOOTSTRAP;
    return has_rows(b, 8) ? L_INNER : L_BYTES;
}

typedef struct {
    int start, end, count;
    uint32_t first; /* the index of the first constant, or 0 if nothing gives it away */
} PoolSpan;

/* The constants that follow each other from `start`, `most` at most. */
static PoolSpan follow_pool(const uint8_t *block, int start, int length, int most, int counted) {
    PoolSpan span = {start, start, 0, 0};
    for (int votes = 0; span.end < length && span.count < most;) {
        const uint8_t *b = block + span.end;
        int size = constant_size(*b) + (*b == TEXT ? u2(b + 1) : 0);
        if (!size || (!counted && like_class_flags(b))) break;
        if (!counted && *b == TEXT &&
            memchr(b + 3, 0, least(size - 2, length - span.end - 3 > 0 ? length - span.end - 3 : 0)))
            break;
        if (!counted && *b > DOUBLE && *b != HANDLE && b[1] >= 64) break;
        span.end += 1 + size, span.count += 1 + (*b == LONG || *b == DOUBLE);
        /* The text of a class or string tends to come right after it. */
        if ((*b == CLASS || *b == STRING) && b[3] == TEXT) {
            uint32_t first = (u2(b + 1) - span.count) & 0xFFFF;
            if (!votes) span.first = first;
            votes += first == span.first ? 1 : -1;
        }
    }
    return span;
}

/* The rest of a pool at the start of a later block; its count is 0 if there is none. */
static PoolSpan find_pool(const uint8_t *block, int length) {
    for (int start = 0, zeros = 0; start < length && zeros < 8; zeros += !block[start++]) {
        if (!constant_size(block[start])) continue;
        PoolSpan span = follow_pool(block, start, length, BLOCK, 0);
        int texts = block[start] == TEXT && between(u2(block + start + 1), 4, 1023);
        int closed = span.end >= length ? span.count > 2 : like_class_flags(block + span.end);
        if (span.count >= 12 ? span.end - start > 3 * span.count : span.count && texts && closed) return span;
    }
    return (PoolSpan){0, 0, 0, 0};
}

/* The first place from `at` on where a method or a table of its code surely starts; else `length`. */
static int find_anchor(const uint8_t *block, int at, int length) {
    for (int start = at; at + 14 <= length; at++) {
        const uint8_t *b = block + at;
        if (b[2] | b[3] || !u2(b)) continue;
        if (like_code(b) && at >= start + 8 && like_member(b - 8) && u2(b - 2)) return at - 8;
        if (!u2(b + 8) && u2(b + 10) && (has_rows(b, 4) || has_rows(b, 10))) return at;
        if (at >= start + 8 && u4(b + 2) == 2 && u2(b + 6) && like_member(b - 8) && u2(b - 2) && u2(b - 8))
            return at - 8;
    }
    return length;
}

/* Whether calls, field accesses and array stores are as frequent as in code. */
static int like_instructions(const uint8_t *b, int size) {
    int hits = 0;
    for (int i = 0; i + 2 < size; i++)
        hits += (between(b[i], 178, 187) && b[i + 1] < 8 && (b[i + 1] || b[i + 2])) ||
                (b[i + 1] == 89 && between(b[i], 79, 86) && between(b[i + 2], 16, 17));
    return hits * 20 > size;
}

/* Whether a block is worth the entropy stage's time. */
static int like_class_file(const uint8_t *block, int length, int first) {
    if (first) return u4(block) == MAGIC && u2(block + 6) >= 45; /* Mach-O has this magic too. */
    int zeros = 0, runs = 0;
    for (int i = 0; i < length; i++) zeros += !block[i], runs += !(block[i] | block[i + 1] | block[i + 2]);
    if (runs * 3 > length) return 0;
    if (length <= BLOCK / 4 && zeros * 6 > length) return 1; /* The last attributes are too short to tell. */
    if (find_pool(block, length).count || like_instructions(block, length)) return 1;
    int anchor = find_anchor(block, 0, length);
    return anchor < length && (length < BLOCK || find_anchor(block, anchor + 9, length) < length);
}

#endif
