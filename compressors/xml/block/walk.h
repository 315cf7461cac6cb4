/* One walk over a block serves priming, training, encoding and decoding. Structure and values share a
 * stream, but are predicted apart: markup from earlier markup, and a value from its own container. */
#ifndef XML_WALK_H
#define XML_WALK_H

#define MIX_CONTEXTS 8
#define MIX_KINDS 12
#include "../../mixing/mixing.h"
#include "symbols.h"

typedef struct {
    XmlLexer lexer;
    uint64_t recent;    /* the last symbols */
    uint64_t structure; /* the last symbols that were no part of a value */
    uint32_t word, last_word;
    XmlSpan predicted;  /* by a rule, for the current value */
    XmlSpan earlier;    /* the container's previous value */
    int value_start;
} XmlWalk;

/* Codes a symbol. `lead` is 0, or 256 + the symbol that this is the second byte of. */
static inline int xml_code(MixCoder *coder, XmlWalk *walk, int symbol, int lead) {
    const XmlLexer *lexer = &walk->lexer;
    const int done = lexer->at - lexer->start, in_value = xml_in_value(lexer), in_text = lexer->state == XML_TEXT;
    const uint32_t recent = (uint32_t)walk->recent, container = mix_hash(xml_container(lexer), lead);
    const XmlSpan guide = walk->earlier;
    const int alike = guide.at && done <= guide.length && !memcmp(guide.at, lexer->block + lexer->start, done);
    const int expected = done < guide.length ? 256 + guide.at[done] : done == guide.length;
    const int fresh = (in_value || in_text) && !done, ruled = in_value && fresh && walk->predicted.length;
    const int structural = lead || !(in_value || in_text || lexer->state == XML_COMMENT) || (in_text && fresh);
    const uint32_t markup = mix_hash(container, (uint32_t)walk->structure);
    const uint32_t contexts[MIX_CONTEXTS] = {
        mix_hash(recent & 0xFF, lead ? lead : in_value),
        mix_hash(recent & 0xFFFF, in_text ? lexer->attribute : container),
        recent & 0xFFFFFF,
        mix_hash(recent, walk->recent >> 32 & 0xFF),
        structural ? mix_hash(markup, (uint32_t)(walk->structure >> 32))
                   : mix_hash(walk->word, walk->word ? 0 : recent & 0xFF),
        structural ? markup : mix_hash(walk->word, walk->last_word),
        mix_hash(mix_hash(container, lexer->value), fresh || lead ? lexer->attribute : 0),
        mix_hash(container, expected * 4 + alike * 2 + ruled),
    };
    const int kind = lead       ? 0
                     : in_value ? (ruled ? 1 : fresh ? 2 : 3 + alike)
                     : in_text  ? (fresh ? 5 : (recent & 0x80) ? 6 : 7 + !walk->word)
                     : lexer->state == XML_COMMENT ? 9 : 10 + (lexer->state == XML_TAG);
    symbol = mix_byte(coder, symbol, contexts, kind);
    walk->recent = walk->recent << 8 | symbol;
    if (lead || !xml_is_literal(symbol) || !(in_value || in_text || lexer->state == XML_COMMENT))
        walk->structure = walk->structure << 8 | symbol;
    return symbol;
}

/* Reads the block up to `end`, and looks up what is known about a value that starts there. */
static inline void xml_advance(XmlWalk *walk, const XmlGrammar *grammar, int end) {
    XmlLexer *lexer = &walk->lexer;
    while (lexer->at < end) {
        const int byte = lexer->block[lexer->at], lower = byte | 0x20;
        const int last = lexer->at ? lexer->block[lexer->at - 1] : 0;
        const int letter = (lower >= 'a' && lower <= 'z') || byte >= 0x80;
        /* A capital after a small letter starts a word too. */
        if (walk->word && (!letter || (byte < 'a' && last >= 'a' && last <= 'z')))
            walk->last_word = walk->word, walk->word = 0;
        if (letter) walk->word = mix_hash(walk->word, byte < 0x80 ? lower : byte);
        xml_step(lexer);
    }
    if (lexer->start == walk->value_start) return;
    walk->value_start = lexer->start;
    walk->predicted = xml_in_value(lexer) ? xml_predict(grammar, lexer) : (XmlSpan){NULL, 0};
    walk->earlier = xml_recall(lexer, xml_container(lexer));
    if (lexer->state == XML_END) walk->earlier = lexer->open[lexer->depth].name;
}

/* The encoder's choice for the bytes at `text`: a symbol, and in bits 8 to 15 its second byte. */
static inline int xml_choose(const XmlWalk *walk, const XmlGrammar *grammar, const uint8_t *text, int length) {
    const XmlLexer *lexer = &walk->lexer;
    const XmlSpan name = lexer->open[lexer->depth].name, value = walk->predicted;
    if (lexer->at == lexer->start && xml_starts_with(text, length - 1, value) &&
        text[value.length] == (lexer->state == XML_DOUBLE ? '"' : '\''))
        return XML_PREDICTED;
    if (length > 3 && text[0] == '<' && text[1] == '/' && xml_starts_with(text + 2, length - 3, name) &&
        text[name.length + 2] == '>')
        return XML_END_TAG;
    int phrase = xml_find_phrase(grammar, text, length);
    if (phrase < 0) return xml_is_literal(text[0]) ? text[0] : text[0] << 8 | XML_ESCAPE;
    if (phrase < XML_SHORT_PHRASES) return xml_short_symbol(phrase);
    phrase -= XML_SHORT_PHRASES;
    return (phrase & 0xFF) << 8 | (XML_LONG + (phrase >> 8));
}

/* Returns 0 if the stream is malformed. `block` is written only when decoding. */
MIX_HOT static int xml_walk(MixCoder *coder, const XmlGrammar *grammar, uint8_t *block, int length) {
    static const uint32_t no_contexts[MIX_CONTEXTS];
    const int decoding = coder->mode == MIX_DECODE;
    XmlWalk walk = {.value_start = 0};
    const int start = mix_byte(coder, decoding ? 0 : xml_guess_start(block, length), no_contexts, 0);
    if (start >= XML_STARTS) return 0;
    xml_begin(&walk.lexer, block, start);
    for (int at = 0; at < length && !coder->failed;) {
        const int choice = decoding ? 0 : xml_choose(&walk, grammar, block + at, length - at);
        const int symbol = xml_code(coder, &walk, choice & 0xFF, 0);
        const int twofold = symbol == XML_ESCAPE || xml_is_long(symbol);
        const uint8_t byte = (uint8_t)(twofold ? xml_code(coder, &walk, choice >> 8, 256 + symbol) : symbol);
        const int phrase = xml_is_long(symbol) ? XML_SHORT_PHRASES + (symbol - XML_LONG) * 256 + byte
                                               : xml_short_phrase(symbol);
        if (phrase >= grammar->phrase_count) return 0;
        const XmlSpan span = phrase >= 0               ? grammar->phrases[phrase]
                             : symbol == XML_PREDICTED ? walk.predicted
                             : symbol == XML_END_TAG   ? walk.lexer.open[walk.lexer.depth].name
                                                       : (XmlSpan){&byte, 1};
        const int brackets = symbol == XML_END_TAG, size = span.length + 3 * brackets;
        if (!span.length || size > length - at) return 0;
        if (decoding) memcpy(block + at + 2 * brackets, span.at, span.length);
        if (decoding && brackets) memcpy(block + at, "</", 2), block[at + size - 1] = '>';
        xml_advance(&walk, grammar, at += size);
    }
    return 1;
}

#endif
