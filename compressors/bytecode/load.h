/* Reads an unpacked model, and decodes blocks with it. */
#pragma once
#include "walk.h"

enum { MAX_DICTIONARY_BLOCKS = 4096, MAX_MODEL = MIX_MAX_DICTIONARY + (1 << 16) };

typedef struct {
    Macros macros;
    MixStored stored; /* It points into the content, which load_model is the last to need. */
    MixModel *mixing;
} ClassModel;

/* One thread's working memory. */
typedef struct {
    MixCoder coder;
    Walk walk;
} ClassScratch;

/* The content is untrusted. Gives NULL, or what is wrong with it. */
static const char *parse_model(ClassModel *model, const uint8_t *content, size_t size) {
    Cursor cursor = {content, size, 0};
    const uint32_t version = take_number(&cursor, 1), count = take_number(&cursor, 1), blocks = take_number(&cursor, 2);
    if (cursor.broken) return CUT_SHORT;
    if (version != 1) return UNKNOWN_VERSION;
    if (blocks > MAX_DICTIONARY_BLOCKS) return "too many blocks";
    if (count > MAX_MACROS) return "too many patterns";
    memset(model, 0, sizeof *model);
    model->macros.count = count;
    for (Pattern *pattern = model->macros.patterns; pattern < model->macros.patterns + count; pattern++) {
        const uint32_t length = take_number(&cursor, 1), fixed = ~take_number(&cursor, 2);
        if (cursor.broken) return CUT_SHORT;
        if (length < 2 || length > MAX_PATTERN || !(fixed & fixed >> (length - 1) & 1)) return "an impossible pattern";
        pattern->length = length, pattern->fixed = fixed & ((1u << length) - 1);
        for (uint32_t i = 0; i < length; i++)
            if (fixed >> i & 1) pattern->bytes[i] = take_number(&cursor, 1);
    }
    const uint8_t *weights = take_bytes(&cursor, MIX_WEIGHT_BYTES), *sizes = take_bytes(&cursor, 2 * blocks);
    return mix_parse(&model->stored, weights, sizes, blocks, &cursor);
}

/* `memory` has mix_model_size(model->stored.size) bytes. */
static void load_model(ClassModel *model, void *memory, ClassScratch *scratch) {
    MixStored rest = model->stored;
    model->mixing = mix_model_start(memory, rest.size, rest.weights);
    for (int length; rest.blocks;) {
        const uint8_t *block = mix_next_block(&rest, &length);
        mix_begin_priming(&scratch->coder, model->mixing);
        walk(&scratch->walk, &scratch->coder, &model->macros, block, length);
    }
}

/* Gives the block, which lies in `scratch`, or NULL if the payload is malformed. */
static const uint8_t *decode_block(const ClassModel *model, ClassScratch *scratch, const uint8_t *payload, size_t size,
                                   int length) {
    mix_begin_decoding(&scratch->coder, model->mixing, payload, size < 2 * MIX_MAX_BYTES ? size : 2 * MIX_MAX_BYTES);
    return walk(&scratch->walk, &scratch->coder, &model->macros, NULL, length) < 0 ? NULL : scratch->walk.block;
}
