/* How a model ends: the size of each block of the dictionary is stated before, and the blocks come last. */
#pragma once
#include "../support/portable.h"

#define MIX_MAX_DICTIONARY (1 << 20)

typedef struct {
    const uint8_t *weights, *sizes, *text;
    uint32_t blocks, size;
} MixStored;

/* Takes the dictionary's first block. */
static inline const uint8_t *mix_next_block(MixStored *stored, int *length) {
    *length = stored->sizes[0] | stored->sizes[1] << 8;
    stored->blocks--, stored->sizes += 2, stored->text += *length;
    return stored->text - *length;
}

/* `sizes` is a u16 for each block, and `rest` is left with the blocks. Gives NULL, or what is wrong. */
static inline const char *mix_parse(MixStored *stored, const uint8_t *weights, const uint8_t *sizes, uint32_t blocks,
                                    const Cursor *rest) {
    if (rest->broken) return CUT_SHORT;
    *stored = (MixStored){weights, sizes, rest->at, blocks, 0};
    for (Cursor cursor = {sizes, 2 * blocks, 0}; cursor.left;) {
        const uint32_t length = take_number(&cursor, 2);
        if (length > 4096) return "a block of the dictionary is too long";
        stored->size += length;
    }
    return stored->size != rest->left ? WRONG_SIZE : stored->size > MIX_MAX_DICTIONARY ? "the dictionary is too large" : NULL;
}
