/* Reads an unpacked model, and decodes blocks with it. */
#pragma once
#include "walk.h"

enum { XML_MAX_BLOCKS = 8192, XML_MAX_MODEL = 2 * MIX_MAX_DICTIONARY };

/* It points into the content, which must outlive it. */
typedef struct {
    XmlGrammar grammar;
    MixStored stored;
    MixModel *mixing;
} XmlModel;

static inline XmlSpan xml_take_string(Cursor *cursor, Cursor *lengths) {
    const int length = take_number(lengths, 1);
    const uint8_t *at = take_bytes(cursor, length);
    return (XmlSpan){at, at ? length : 0};
}

/* The content is untrusted. Gives NULL, or what is wrong with it. */
static const char *xml_parse(XmlModel *model, const uint8_t *content, size_t size) {
    Cursor cursor = {content, size, 0};
    const uint32_t version = take_number(&cursor, 1), phrases = take_number(&cursor, 2);
    const uint32_t rules = take_number(&cursor, 2), blocks = take_number(&cursor, 2);
    if (cursor.broken) return CUT_SHORT;
    if (version != 1) return UNKNOWN_VERSION;
    if (phrases > XML_MAX_PHRASES || rules > XML_MAX_RULES || blocks > XML_MAX_BLOCKS)
        return "too many phrases, rules or blocks";
    memset(model, 0, sizeof *model);
    const uint8_t *weights = take_bytes(&cursor, MIX_WEIGHT_BYTES), *sources = take_bytes(&cursor, rules);
    Cursor lengths = {take_bytes(&cursor, phrases + 3 * rules), phrases + 3 * rules, 0};
    const uint8_t *sizes = take_bytes(&cursor, 2 * blocks);
    for (uint32_t i = 0; i < phrases && !cursor.broken; i++) {
        const XmlSpan phrase = xml_take_string(&cursor, &lengths);
        if (phrase.at && !phrase.length) return "a phrase is empty";
        xml_add_phrase(&model->grammar, phrase.at, phrase.length);
    }
    for (uint32_t i = 0; i < rules && !cursor.broken; i++) {
        const XmlSpan element = xml_take_string(&cursor, &lengths), name = xml_take_string(&cursor, &lengths);
        const XmlSpan argument = xml_take_string(&cursor, &lengths);
        if (sources[i] > XML_PREVIOUS) return "a rule is of an unknown kind";
        xml_add_rule(&model->grammar, xml_hash(element.at, element.length), xml_hash(name.at, name.length),
                     sources[i], argument.at, argument.length);
    }
    return mix_parse(&model->stored, weights, sizes, blocks, &cursor);
}

/* `memory` has mix_model_size(model->stored.size) bytes. */
static void xml_load(XmlModel *model, void *memory, MixCoder *coder) {
    MixStored rest = model->stored;
    model->mixing = mix_model_start(memory, rest.size, rest.weights);
    for (int length; rest.blocks;) {
        uint8_t *block = (uint8_t *)mix_next_block(&rest, &length); /* Priming only reads it. */
        mix_begin_priming(coder, model->mixing);
        xml_walk(coder, &model->grammar, block, length);
        mix_end(coder);
    }
}

/* Gives 0 if the payload is malformed. */
static int xml_decode(const XmlModel *model, MixCoder *coder, const uint8_t *payload, size_t size, uint8_t *block,
                      int length) {
    if (size > 2 * XML_BLOCK) return 0;
    mix_begin_decoding(coder, model->mixing, payload, size);
    return xml_walk(coder, &model->grammar, block, length) && mix_end(coder) == 0;
}
