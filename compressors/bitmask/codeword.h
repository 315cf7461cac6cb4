/* What the bitmask encoder and decoder agree on; docs/formats/bitmask.md gives the format in words.
 *
 * A codeword is a prefix code for its tag, an index into the tag's source, then the tag's masks or
 * run length. A tag is source * 256 + shape. Bit k of a shape says that nibble k is masked; for a
 * run the shape is its length class instead. */
#pragma once
#include "../support/portable.h"

enum {
    BM_BLOCK = 4096,
    BM_WORDS = BM_BLOCK / 4,
    BM_CODE_BITS = 11,     /* the longest prefix code */
    BM_CODEWORD_BITS = 56, /* what one refill of the bit buffer guarantees */
    BM_PAYLOAD = BM_WORDS * BM_CODEWORD_BITS / 8 + 3,
    BM_GROUPS = 3,         /* stretches of adjacent masks in one codeword */
    BM_SMALL = 1,          /* source 0 is the zero word */
    BM_LARGE = 2,
    BM_EARLIER = 7,
    BM_RUN = 13,
    BM_SOURCES = 19,
    BM_TAGS = BM_SOURCES * 256,
    BM_RUN_CLASSES = 7,
    BM_SLOTS = 21841, /* the zero word, then both dictionaries */
};

typedef struct {
    uint16_t first, bits;
} bm_range;

/* Dictionary slots, then distances of earlier words, then distances of runs. */
static const bm_range BM_RANGES[BM_SOURCES] = {
    {0, 0}, {1, 4}, {17, 6}, {81, 8}, {337, 10}, {1361, 12}, {5457, 14},
    {1, 0}, {2, 2}, {6, 4},  {22, 6}, {86, 8},   {342, 10},
    {1, 0}, {2, 2}, {6, 4},  {22, 6}, {86, 8},   {342, 10},
};
static const bm_range BM_RUN_LENGTHS[BM_RUN_CLASSES] = {
    {2, 0}, {3, 0}, {4, 0}, {5, 0}, {6, 2}, {10, 4}, {26, 10},
};

/* Bits that follow the prefix code of this tag. */
static inline int bm_field_bits(int tag) {
    int source = tag >> 8, shape = tag & 255;
    return BM_RANGES[source].bits +
           (source >= BM_RUN ? BM_RUN_LENGTHS[shape].bits : 4 * __builtin_popcount(shape));
}

static inline int bm_tag_exists(int tag) {
    int source = tag >> 8, shape = tag & 255;
    if (tag < 0 || source >= BM_SOURCES) return 0;
    if (source >= BM_RUN) return shape < BM_RUN_CLASSES;
    return __builtin_popcount(shape & ~(shape << 1)) <= BM_GROUPS &&
           bm_field_bits(tag) <= BM_CODEWORD_BITS - BM_CODE_BITS;
}

#if __BYTE_ORDER__ == __ORDER_BIG_ENDIAN__
#define BM_LITTLE(bits, value) __builtin_bswap##bits(value)
#else
#define BM_LITTLE(bits, value) (value)
#endif

static inline uint32_t bm_load32(const uint8_t *at) {
    uint32_t value;
    memcpy(&value, at, 4);
    return BM_LITTLE(32, value);
}

static inline uint32_t bm_hash(uint32_t key, int bits) { return key * 0x9E3779B1u >> (32 - bits); }

/* Sets the lowest bit of each nibble that is not zero, and no other. */
static inline uint32_t bm_nibble_flags(uint32_t word) {
    word |= word >> 1;
    return (word | word >> 2) & 0x11111111;
}

/* Adds `amount` to the target of an A32 or A64 call. With the word's position added, all calls of
 * one function are the same word. The opcode stays, so subtracting undoes it. */
static inline uint32_t bm_move_call(uint32_t word, uint32_t amount) {
    uint32_t field = (-(uint32_t)(word >> 24 == 0xEB) & 0xFFFFFF) | (-(uint32_t)(word >> 26 == 0x25) & 0x3FFFFFF);
    return (word & ~field) | ((word + amount) & field);
}

static inline void bm_read_words(const uint8_t *block, int count, uint32_t position, uint32_t *words) {
    for (int i = 0; i < count; i++) words[i] = bm_move_call(bm_load32(block + 4 * i), position + i);
}

/* Canonical prefix codes, bit-reversed for a stream that is read lowest bit first. `lengths` has
 * one byte a tag, 0 for unused. Returns whether the lengths describe a valid code. */
static int bm_assign_codes(const uint8_t *lengths, uint16_t *codes) {
    uint32_t next = 0;
    for (int tag = 0; tag < BM_TAGS; tag++)
        if (lengths[tag] && (lengths[tag] > BM_CODE_BITS || !bm_tag_exists(tag))) return 0;
    for (int length = 1; length <= BM_CODE_BITS; length++, next <<= 1)
        for (int tag = 0; tag < BM_TAGS; tag++) {
            if (lengths[tag] != length) continue;
            if (next >> length) return 0;
            codes[tag] = 0;
            for (int bit = 0; bit < length; bit++) codes[tag] |= (next >> bit & 1) << (length - 1 - bit);
            next++;
        }
    return 1;
}
