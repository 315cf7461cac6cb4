/* The bitmask decoder. Every codeword but a run takes one path without a branch on its kind. */
#pragma once
#include "codeword.h"

typedef struct {
    uint32_t masks[BM_GROUPS]; /* each group's bits among the mask fields; for a run, its length field */
    uint8_t shifts[BM_GROUPS]; /* from there to the group's place in the word */
    uint8_t code_bits;
    uint16_t index_mask, first;
    uint16_t earlier; /* all ones if the index is a distance */
    uint16_t run;     /* the shortest run, or 0 */
    uint8_t fields_at;
    uint8_t padding[7];
} bm_recipe;

typedef struct {
    uint8_t bits[1 << BM_CODE_BITS];
    uint16_t recipe_of[1 << BM_CODE_BITS];
    bm_recipe recipes[(1 << BM_CODE_BITS) + 1];
    uint32_t slots[BM_SLOTS];
} bm_decoder;

static bm_recipe bm_make_recipe(int tag, int code_bits) {
    int source = tag >> 8, shape = tag & 255;
    bm_range range = BM_RANGES[source];
    bm_recipe recipe = {.code_bits = code_bits,
                        .index_mask = (1 << range.bits) - 1,
                        .first = range.first,
                        .earlier = source >= BM_EARLIER ? 0xFFFF : 0,
                        .fields_at = code_bits + range.bits};
    if (source >= BM_RUN) {
        recipe.run = BM_RUN_LENGTHS[shape].first;
        recipe.masks[0] = (1 << BM_RUN_LENGTHS[shape].bits) - 1;
        return recipe;
    }
    for (int nibble = 0, taken = 0, group = -1; nibble < 8; nibble++) {
        if (!(shape >> nibble & 1)) continue;
        if (!(shape << 1 >> nibble & 1)) recipe.shifts[++group] = 4 * (nibble - taken);
        recipe.masks[group] |= 15u << 4 * taken++;
    }
    return recipe;
}

/* `decoder` is zeroed, with its slots filled in. Returns whether the code lengths are valid. */
static int bm_decoder_init(bm_decoder *decoder, const uint8_t *lengths) {
    uint16_t codes[BM_TAGS];
    if (!bm_assign_codes(lengths, codes)) return 0;
    /* Bits that are no tag's code get a distance that no block allows. */
    decoder->recipes[0] = (bm_recipe){.first = 0xFFFF, .earlier = 0xFFFF};
    for (int tag = 0, count = 0; tag < BM_TAGS; tag++) {
        if (!lengths[tag]) continue;
        decoder->recipes[++count] = bm_make_recipe(tag, lengths[tag]);
        for (int code = codes[tag]; code < 1 << BM_CODE_BITS; code += 1 << lengths[tag]) {
            decoder->bits[code] = lengths[tag] + bm_field_bits(tag);
            decoder->recipe_of[code] = count;
        }
    }
    return 1;
}

static inline __attribute__((always_inline)) int bm_decode_block(
    const bm_decoder *decoder, const uint8_t *payload, size_t size, uint32_t position, uint8_t *block, size_t length) {
    /* The stream is copied to where even the longest codewords cannot read past it. */
    uint8_t stream[BM_PAYLOAD + 16];
    uint32_t words[BM_WORDS + 4];
    size_t tail = length & 3, count = length / 4;
    if (length > BM_BLOCK || size > BM_PAYLOAD || size < tail) return 0;
    size -= tail;
    memcpy(block + 4 * count, payload + size, tail);
    memcpy(stream, payload, size);
    memset(stream + size, 0, sizeof stream - size);

    const uint8_t *at = stream;
    uint64_t buffer = 0;
    unsigned held = 0;
    for (size_t i = 0; i < count;) {
        uint64_t fresh;
        memcpy(&fresh, at, 8);
        uint64_t bits = buffer | BM_LITTLE(64, fresh) << held;
        unsigned code = bits & ((1 << BM_CODE_BITS) - 1), used = decoder->bits[code];
        at += (63 - held) >> 3;
        held = (held | 56) - used;
        buffer = bits >> used;

        const bm_recipe *recipe = &decoder->recipes[decoder->recipe_of[code]];
        size_t index = recipe->first + (bits >> recipe->code_bits & recipe->index_mask);
        uint32_t fields = (uint32_t)(bits >> recipe->fields_at);
        if ((index & recipe->earlier) > i) return 0;
        if (recipe->run) {
            size_t end = i + recipe->run + (fields & recipe->masks[0]);
            if (end > count) return 0;
            if (index >= 4)
                for (; i < end; i += 4) memcpy(words + i, words + i - index, 16);
            else
                for (; i < end; i++) words[i] = words[i - index];
            i = end;
            continue;
        }
        /* Arithmetic, because compilers turn ?: into a branch that cannot be predicted. */
        uintptr_t slot = (uintptr_t)decoder->slots + 4 * index, earlier = (uintptr_t)words + 4 * (i - index);
        uint32_t word = *(const uint32_t *)(slot ^ ((slot ^ earlier) & (uintptr_t)(int16_t)recipe->earlier));
        for (int group = 0; group < BM_GROUPS; group++) word ^= (fields & recipe->masks[group]) << recipe->shifts[group];
        words[i++] = word;
    }
    if (((size_t)(at - stream) * 8 - held + 7) / 8 != size) return 0;
    for (uint32_t i = 0; i < (uint32_t)count; i++) words[i] = BM_LITTLE(32, bm_move_call(words[i], -(position + i)));
    memcpy(block, words, 4 * count);
    return 1;
}

#if defined(__x86_64__) && __STDC_HOSTED__
__attribute__((target("avx2,bmi2"))) static int bm_decode_wide(
    const bm_decoder *decoder, const uint8_t *payload, size_t size, uint32_t position, uint8_t *block, size_t length) {
    return bm_decode_block(decoder, payload, size, position, block, length);
}
#endif

/* Fills `block`, whose first word is word `position` of its file. Returns 0 for a malformed payload. */
static int bm_decode(const bm_decoder *decoder, const uint8_t *payload, size_t size, uint32_t position,
                     uint8_t *block, size_t length, int portable) {
#if defined(__x86_64__) && __STDC_HOSTED__
    if (!portable && __builtin_cpu_supports("avx2") && __builtin_cpu_supports("bmi2"))
        return bm_decode_wide(decoder, payload, size, position, block, length);
#endif
    (void)portable;
    return bm_decode_block(decoder, payload, size, position, block, length);
}
