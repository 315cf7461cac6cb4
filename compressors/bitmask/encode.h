/* The bitmask encoder: the cheapest codeword for each word, then a shortest path through the runs. */
#pragma once
#include <stdlib.h>

#include "codeword.h"

enum {
    BM_LARGE_SHAPES = 64, /* shapes under which the large dictionary can be searched */
    BM_PROBES = 16,       /* bounds the work that a crafted dictionary can cause */
    BM_NEAR = 21,         /* how far back a masked word is looked for */
    BM_CHAIN = 24,        /* earlier copies of a word that are tried as the start of a run */
    BM_LONG_RUN = 48,     /* a run that is taken without looking inside it */
    BM_NEVER = 255,
};

typedef struct {
    uint32_t keep; /* the bits outside the masks */
    int least_bits;
    uint16_t *table; /* hash of the kept bits -> the lowest slot that has them */
} bm_lookup;

typedef struct {
    uint32_t slots[BM_SLOTS];
    uint8_t lengths[BM_TAGS];
    uint16_t codes[BM_TAGS];
    /* For a source and the nibbles that differ: the cheapest codeword that masks at least those. */
    uint8_t bits[BM_TAGS], shape[BM_TAGS];
    uint8_t slot_source[BM_SLOTS], distance_source[BM_WORDS + 1], run_class[BM_WORDS + 1];
    int least_near_bits, least_small_bits, lookup_count, hash_bits;
    bm_lookup lookups[BM_LARGE_SHAPES];
    uint16_t *tables;
} bm_encoder;

/* A codeword. Comparing them as numbers compares their sizes. */
typedef uint64_t bm_choice;
#define BM_CHOICE(bits, tag, index) ((uint64_t)(bits) << 32 | (uint32_t)(tag) << 16 | (uint32_t)(index))

typedef struct {
    int count;
    uint32_t words[BM_WORDS];
    /* The cheapest way to code the first i words: its size, last codeword and that codeword's words. */
    bm_choice path[BM_WORDS + 1];
    uint16_t step[BM_WORDS + 1];
} bm_parse;

static inline int bm_differing_nibbles(uint32_t difference) {
    uint32_t flags = bm_nibble_flags(difference);
    return ((flags | flags >> 3) & 0x03030303) * 0x01041040u >> 24;
}

static void bm_price_tags(bm_encoder *encoder) {
    memset(encoder->bits, BM_NEVER, BM_TAGS);
    encoder->least_near_bits = encoder->least_small_bits = BM_NEVER;
    for (int tag = BM_TAGS - 1; tag >= 0; tag--) {
        int source = tag >> 8;
        if (encoder->lengths[tag]) encoder->bits[tag] = encoder->lengths[tag] + bm_field_bits(tag);
        encoder->shape[tag] = tag & 255;
        for (int nibble = 1; source < BM_RUN && nibble < 256; nibble <<= 1)
            if (encoder->bits[tag | nibble] < encoder->bits[tag]) {
                encoder->bits[tag] = encoder->bits[tag | nibble];
                encoder->shape[tag] = encoder->shape[tag | nibble];
            }
        int *least = source == BM_SMALL ? &encoder->least_small_bits : &encoder->least_near_bits;
        int searched = source == BM_SMALL || (source >= BM_EARLIER && source < BM_RUN);
        if (searched && tag & 255 && encoder->bits[tag] < *least) *least = encoder->bits[tag];
    }
}

static void bm_tabulate(uint8_t *table, int size, const bm_range *ranges, int first, int end) {
    for (int range = first; range < end; range++)
        for (int value = ranges[range].first; value < size; value++) table[value] = range;
}

/* The table cell that holds a slot matching `word` outside the masks, or is empty; else NULL. */
static inline uint16_t *bm_probe(const bm_encoder *encoder, const bm_lookup *lookup, uint32_t word) {
    uint16_t *cell = lookup->table + bm_hash(word & lookup->keep, encoder->hash_bits);
    for (int probe = 0; probe < BM_PROBES; probe++, cell++)
        if (!*cell || !((encoder->slots[*cell] ^ word) & lookup->keep)) return cell;
    return NULL;
}

static void bm_list_lookups(bm_encoder *encoder) {
    /* The exact match comes first: it covers the small dictionary too. */
    encoder->lookups[encoder->lookup_count++] = (bm_lookup){.keep = ~0u};
    uint8_t least[256];
    memset(least, BM_NEVER, sizeof least);
    for (int tag = BM_LARGE * 256; tag < BM_EARLIER * 256; tag++)
        if (encoder->lengths[tag] && encoder->bits[tag] < least[tag & 255]) least[tag & 255] = encoder->bits[tag];
    for (int bits = 0; bits <= BM_CODEWORD_BITS; bits++)
        for (int shape = 1; shape < 256 && encoder->lookup_count < BM_LARGE_SHAPES; shape++) {
            if (least[shape] != bits) continue;
            bm_lookup lookup = {.least_bits = bits};
            for (int nibble = 0; nibble < 8; nibble++) lookup.keep |= (shape >> nibble & 1 ? 0 : 15u) << 4 * nibble;
            encoder->lookups[encoder->lookup_count++] = lookup;
        }
}

/* `encoder` is zeroed, with slots 1 to `entries` and its lengths filled in. Returns 0 without memory. */
static int bm_encoder_init(bm_encoder *encoder, int entries) {
    bm_price_tags(encoder);
    bm_tabulate(encoder->slot_source, BM_SLOTS, BM_RANGES, 0, BM_EARLIER);
    bm_tabulate(encoder->distance_source, BM_WORDS + 1, BM_RANGES, BM_EARLIER, BM_RUN);
    bm_tabulate(encoder->run_class, BM_WORDS + 1, BM_RUN_LENGTHS, 0, BM_RUN_CLASSES);
    bm_list_lookups(encoder);
    for (encoder->hash_bits = 8; 1 << encoder->hash_bits < 3 * entries;) encoder->hash_bits++;
    size_t cells = (1 << encoder->hash_bits) + BM_PROBES;
    if (!(encoder->tables = calloc(encoder->lookup_count * cells, sizeof(uint16_t)))) return 0;
    for (int k = 0; k < encoder->lookup_count; k++) {
        encoder->lookups[k].table = encoder->tables + k * cells;
        for (int slot = k ? BM_RANGES[BM_LARGE].first : 1; slot <= entries; slot++) {
            uint16_t *cell = bm_probe(encoder, &encoder->lookups[k], encoder->slots[slot]);
            if (cell && !*cell) *cell = slot;
        }
    }
    return 1;
}

static inline bm_choice bm_cheaper(const bm_encoder *encoder, bm_choice best, int source, int index, uint32_t difference) {
    int tag = source << 8 | bm_differing_nibbles(difference);
    bm_choice choice = BM_CHOICE(encoder->bits[tag], tag, index);
    return choice < best ? choice : best;
}

static inline bm_choice bm_look_up(const bm_encoder *encoder, bm_choice best, int k, uint32_t word) {
    const uint16_t *cell = bm_probe(encoder, &encoder->lookups[k], word);
    if (!cell || !*cell) return best;
    return bm_cheaper(encoder, best, encoder->slot_source[*cell], *cell, word ^ encoder->slots[*cell]);
}

/* The cheapest codeword for word i alone; `copy` is the distance to its last copy, or 0. */
static inline bm_choice bm_choose(const bm_encoder *encoder, const uint32_t *words, int i, int copy) {
    uint32_t word = words[i];
    bm_choice best = bm_look_up(encoder, bm_cheaper(encoder, UINT64_MAX, 0, 0, word), 0, word);
    if (copy) best = bm_cheaper(encoder, best, encoder->distance_source[copy], copy, 0);
    if ((int)(best >> 32) > encoder->least_near_bits)
        for (int back = i < BM_NEAR ? i : BM_NEAR; back; back--)
            best = bm_cheaper(encoder, best, encoder->distance_source[back], back, word ^ words[i - back]);
    if ((int)(best >> 32) > encoder->least_small_bits)
        for (int slot = 1; slot < BM_RANGES[BM_LARGE].first; slot++)
            best = bm_cheaper(encoder, best, BM_SMALL, slot, word ^ encoder->slots[slot]);
    for (int k = 1; k < encoder->lookup_count && encoder->lookups[k].least_bits < (int)(best >> 32); k++)
        best = bm_look_up(encoder, best, k, word);
    return best;
}

static inline void bm_relax(bm_parse *parse, int from, int step, bm_choice choice) {
    choice += parse->path[from] >> 32 << 32;
    if (choice < parse->path[from + step]) {
        parse->path[from + step] = choice;
        parse->step[from + step] = step;
    }
}

/* Offers the runs that start at word i, and returns the length of the longest. */
static inline int bm_offer_runs(const bm_encoder *encoder, bm_parse *parse, const int16_t *copies, int i) {
    const uint32_t *words = parse->words;
    int longest = 1;
    for (int from = copies[i], tries = BM_CHAIN; from >= 0 && tries && longest < BM_LONG_RUN; from = copies[from], tries--) {
        int length = 1, source = encoder->distance_source[i - from] + BM_RUN - BM_EARLIER;
        while (i + length < parse->count && words[from + length] == words[i + length]) length++;
        for (int step = longest + 1; step <= length; step++) {
            int tag = source << 8 | encoder->run_class[step];
            if (encoder->bits[tag] == BM_NEVER) continue;
            bm_relax(parse, i, step, BM_CHOICE(encoder->bits[tag], tag, i - from));
            longest = step;
        }
    }
    return longest;
}

/* Finds the codewords for a block of at most BM_BLOCK bytes, and returns the size of its payload.
 * Once that is sure to exceed `limit`, it returns limit + 1 and the parse is unusable. */
static int bm_parse_block(const bm_encoder *encoder, const uint8_t *block, int length, uint32_t position, int limit,
                          bm_parse *parse) {
    int16_t last[4 * BM_WORDS], copies[BM_WORDS];
    int count = parse->count = length / 4;
    bm_read_words(block, count, position, parse->words);
    memset(last, 0xFF, sizeof last);
    for (int i = 0; i < count; i++) {
        uint32_t cell = bm_hash(parse->words[i], 12);
        while (last[cell] >= 0 && parse->words[last[cell]] != parse->words[i]) cell = (cell + 1) % (4 * BM_WORDS);
        copies[i] = last[cell];
        last[cell] = i;
    }
    memset(parse->path, 0xFF, sizeof parse->path);
    parse->path[0] = 0;
    for (int i = 0, reach = 0; i < count;) {
        /* Where no run passes over word i, every path goes through it. */
        if (reach <= i && (int)(parse->path[i] >> 35) > limit) return limit + 1;
        bm_relax(parse, i, 1, bm_choose(encoder, parse->words, i, copies[i] < 0 ? 0 : i - copies[i]));
        int longest = bm_offer_runs(encoder, parse, copies, i);
        if (i + longest > reach) reach = i + longest;
        i += longest >= BM_LONG_RUN ? longest : 1;
    }
    return (int)((parse->path[count] >> 32) + 7) / 8 + (length & 3);
}

/* The tag of the codeword that ends before word `end`. */
static inline int bm_tag_at(const bm_encoder *encoder, const bm_parse *parse, int end) {
    int wanted = parse->path[end] >> 16 & 0xFFFF;
    return (wanted & ~255) | encoder->shape[wanted];
}

/* Writes the payload, whose size bm_parse_block gave. */
static void bm_write(const bm_encoder *encoder, const bm_parse *parse, const uint8_t *block, int length, uint8_t *payload) {
    uint16_t ends[BM_WORDS];
    int codewords = 0, held = 0;
    uint64_t buffer = 0;
    for (int end = parse->count; end; end -= parse->step[end]) ends[codewords++] = end;
    while (codewords--) {
        int end = ends[codewords], tag = bm_tag_at(encoder, parse, end), index = parse->path[end] & 0xFFFF;
        int source = tag >> 8, shape = tag & 255;
        uint64_t fields = 0;
        if (source >= BM_RUN) {
            fields = parse->step[end] - BM_RUN_LENGTHS[shape].first;
        } else {
            uint32_t base = source >= BM_EARLIER ? parse->words[end - 1 - index] : encoder->slots[index];
            for (int nibble = 7; nibble >= 0; nibble--)
                if (shape >> nibble & 1) fields = fields << 4 | ((base ^ parse->words[end - 1]) >> 4 * nibble & 15);
        }
        fields = fields << BM_RANGES[source].bits | (index - BM_RANGES[source].first);
        buffer |= (fields << encoder->lengths[tag] | encoder->codes[tag]) << held;
        for (held += encoder->lengths[tag] + bm_field_bits(tag); held >= 8; held -= 8, buffer >>= 8) *payload++ = buffer;
    }
    if (held) *payload++ = buffer;
    memcpy(payload, block + 4 * parse->count, length & 3);
}

/* Adds the parse's tags and dictionary slots to the counts. */
static void bm_tally(const bm_encoder *encoder, const bm_parse *parse, uint32_t *tags, uint32_t *slots) {
    for (int end = parse->count; end; end -= parse->step[end]) {
        int tag = bm_tag_at(encoder, parse, end);
        tags[tag]++;
        if (tag >> 8 < BM_EARLIER) slots[parse->path[end] & 0xFFFF]++;
    }
}
