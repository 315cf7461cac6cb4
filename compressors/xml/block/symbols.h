/* What stands for more than a byte: phrases of markup, the end tag that is due, and a value that a rule
 * predicts. They use byte values that XML in UTF-8 never has. */
#ifndef XML_SYMBOLS_H
#define XML_SYMBOLS_H

#include "lexer.h"

#define XML_SHORT_PHRASES 37
#define XML_MAX_PHRASES (XML_SHORT_PHRASES + 512)
#define XML_MAX_RULES 256

enum { XML_ESCAPE = 0x00, XML_LONG = 0x0B /* and 0x0C */, XML_PREDICTED = 0xC0, XML_END_TAG = 0xC1 };
enum { XML_CONSTANT, XML_SIBLING, XML_PARENT, XML_PREVIOUS };

typedef struct { uint32_t container, name; int source; XmlSpan constant; } XmlRule;

typedef struct {
    XmlSpan phrases[XML_MAX_PHRASES];
    int16_t first[256], next[XML_MAX_PHRASES]; /* chains by first byte, of numbers + 1 */
    XmlRule rules[XML_MAX_RULES];
    int phrase_count, rule_count;
} XmlGrammar;

static inline int xml_short_symbol(int phrase) {
    return phrase + (phrase < 8 ? 0x01 : phrase < 26 ? 0x0E - 8 : 0xF5 - 26);
}

/* The phrase of a one-byte symbol, or -1. */
static inline int xml_short_phrase(int symbol) {
    if (symbol >= 0x01 && symbol <= 0x08) return symbol - 0x01;
    if (symbol >= 0x0E && symbol <= 0x1F) return symbol - 0x0E + 8;
    return symbol >= 0xF5 ? symbol - 0xF5 + 26 : -1;
}

static inline int xml_is_long(int symbol) { return symbol == XML_LONG || symbol == XML_LONG + 1; }

static inline int xml_is_literal(int symbol) {
    return symbol != XML_ESCAPE && symbol != XML_PREDICTED && symbol != XML_END_TAG && !xml_is_long(symbol) &&
           xml_short_phrase(symbol) < 0;
}

static inline void xml_add_phrase(XmlGrammar *grammar, const uint8_t *text, int length) {
    if (grammar->phrase_count == XML_MAX_PHRASES || length < 1) return;
    grammar->phrases[grammar->phrase_count] = (XmlSpan){text, length};
    grammar->next[grammar->phrase_count] = grammar->first[text[0]];
    grammar->first[text[0]] = (int16_t)++grammar->phrase_count;
}

static inline void xml_add_rule(XmlGrammar *grammar, uint32_t element, uint32_t attribute, int source,
                                const uint8_t *argument, int length) {
    if (grammar->rule_count == XML_MAX_RULES) return;
    uint32_t name = xml_hash(argument, length);
    if (source == XML_PREVIOUS) name = mix_hash(element, name);
    grammar->rules[grammar->rule_count++] =
        (XmlRule){mix_hash(element, attribute), name, source, {argument, length}};
}

static inline int xml_starts_with(const uint8_t *text, int length, XmlSpan span) {
    return span.length && span.length <= length && text[span.length - 1] == span.at[span.length - 1] &&
           !memcmp(text, span.at, span.length);
}

/* The longest phrase that the text starts with, the last of equals, or -1. */
static inline int xml_find_phrase(const XmlGrammar *grammar, const uint8_t *text, int length) {
    int best = -1, most = 0;
    for (int link = grammar->first[text[0]]; link; link = grammar->next[link - 1]) {
        XmlSpan phrase = grammar->phrases[link - 1];
        if (phrase.length > most && xml_starts_with(text, length, phrase)) best = link - 1, most = phrase.length;
    }
    return best;
}

/* What the first rule for the current attribute gives. It is empty without one. */
static inline XmlSpan xml_predict(const XmlGrammar *grammar, const XmlLexer *lexer) {
    const uint32_t container = xml_container(lexer);
    for (const XmlRule *rule = grammar->rules; rule < grammar->rules + grammar->rule_count; rule++) {
        if (rule->container != container) continue;
        if (rule->source == XML_CONSTANT) return rule->constant;
        if (rule->source == XML_PREVIOUS) return xml_recall(lexer, rule->name);
        int depth = lexer->depth - (rule->source == XML_PARENT && lexer->depth);
        return xml_recall(lexer, xml_instance(&lexer->open[depth], rule->name));
    }
    return (XmlSpan){NULL, 0};
}

#endif
