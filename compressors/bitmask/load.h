/* Reads an unpacked model: a version, the tags with the lengths of their codes, and the dictionaries. */
#pragma once
#include "decode.h"

enum { BM_ESCAPE = 0xFF, BM_MAX_MODEL = 5 + 3 * BM_TAGS + 4 * (BM_SLOTS - 1) };

typedef struct {
    bm_decoder decoder;
    uint8_t lengths[BM_TAGS];
    uint32_t entries;
} bm_model;

/* The content is untrusted. Gives NULL, or what is wrong with it. */
static const char *bm_load(bm_model *model, const uint8_t *content, size_t size) {
    Cursor cursor = {content, size, 0};
    uint32_t version = take_number(&cursor, 1), tags = take_number(&cursor, 2), count = take_number(&cursor, 2);
    if (cursor.broken) return CUT_SHORT;
    if (version != 1) return UNKNOWN_VERSION;
    if (count >= BM_SLOTS || cursor.left != 3 * tags + 4 * count) return "its counts do not match its size";
    memset(model, 0, sizeof *model);
    for (uint32_t least = 0; tags--;) {
        uint32_t tag = take_number(&cursor, 2), length = take_number(&cursor, 1);
        if (tag < least || tag >= BM_TAGS || !length) return "a tag is out of place";
        model->lengths[tag] = length, least = tag + 1;
    }
    if (!model->lengths[BM_ESCAPE]) return "it has no code for an uncompressed word";
    uint32_t *slots = model->decoder.slots;
    for (uint32_t i = 0; i < count; i++) {
        slots[i + 1] = slots[i];
        for (int plane = 0; plane < 4; plane++) slots[i + 1] += (uint32_t)cursor.at[plane * count + i] << 8 * plane;
    }
    model->entries = count;
    return bm_decoder_init(&model->decoder, model->lengths) ? NULL : "the code lengths are no prefix code";
}
