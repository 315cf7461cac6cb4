/* Follows XML's syntax through a fragment, a byte at a time. It takes any bytes: what is not XML only
 * makes its state useless as a context. */
#ifndef XML_LEXER_H
#define XML_LEXER_H

#include "../../mixing/counts.h"

#define XML_BLOCK 4096
#define XML_MAX_DEPTH 64
#define XML_FIELD_BITS 10

/* A block starts in one of the first XML_STARTS states. */
enum { XML_TEXT, XML_TAG, XML_DOUBLE, XML_SINGLE, XML_COMMENT, XML_STARTS };
enum { XML_NAME = XML_STARTS, XML_END, XML_OTHER };

typedef struct { const uint8_t *at; int length; } XmlSpan;

typedef struct { uint32_t hash; XmlSpan name; int serial; } XmlElement;

/* The latest value of an attribute or of an element's text, under a hash of the names. */
typedef struct { uint32_t key; XmlSpan value; } XmlField;

typedef struct {
    const uint8_t *block;
    int at, state;
    int start;         /* of the name or value that is being read */
    int depth, serial; /* open[0] stands for the elements that were opened before the block */
    XmlElement open[XML_MAX_DEPTH];
    uint32_t name;      /* hash of the element or attribute name so far */
    uint32_t value;     /* hash of the value or text so far */
    uint32_t attribute; /* hash of the tag's latest attribute value */
    uint32_t closed;    /* the element that ended last, until another starts */
    XmlField fields[1 << XML_FIELD_BITS];
} XmlLexer;

static inline uint32_t xml_hash(const uint8_t *text, int length) {
    uint32_t hash = 0;
    for (int i = 0; i < length; i++) hash = mix_hash(hash, text[i]);
    return hash;
}

static inline void xml_begin(XmlLexer *lexer, const uint8_t *block, int state) {
    memset(lexer, 0, sizeof *lexer);
    lexer->block = block, lexer->state = state;
    lexer->depth = state != XML_TEXT && state != XML_COMMENT;
}

static inline int xml_in_value(const XmlLexer *lexer) {
    return lexer->state == XML_DOUBLE || lexer->state == XML_SINGLE;
}

/* Names the container that the current value or text belongs to. */
static inline uint32_t xml_container(const XmlLexer *lexer) {
    return mix_hash(lexer->open[lexer->depth].hash, lexer->state == XML_TEXT ? lexer->closed : lexer->name);
}

/* Names an attribute of one particular element. */
static inline uint32_t xml_instance(const XmlElement *element, uint32_t name) {
    return mix_hash(name, element->serial);
}

static inline XmlSpan xml_recall(const XmlLexer *lexer, uint32_t key) {
    const XmlField *field = &lexer->fields[key >> (32 - XML_FIELD_BITS)];
    return field->key == key ? field->value : (XmlSpan){NULL, 0};
}

static inline XmlSpan xml_since_start(const XmlLexer *lexer) {
    return (XmlSpan){lexer->block + lexer->start, lexer->at - lexer->start};
}

static inline void xml_remember(XmlLexer *lexer, uint32_t key) {
    lexer->fields[key >> (32 - XML_FIELD_BITS)] = (XmlField){key, xml_since_start(lexer)};
}

static inline void xml_enter(XmlLexer *lexer, int state) {
    lexer->state = state, lexer->start = lexer->at + 1, lexer->value = 0;
    if (!xml_in_value(lexer)) lexer->name = 0;
}

static inline void xml_close(XmlLexer *lexer, uint32_t name) {
    lexer->closed = name;
    if (lexer->depth) lexer->depth--;
}

static inline void xml_in_tag(XmlLexer *lexer, int byte, int last) {
    if (byte == '>') {
        if (last == '/') xml_close(lexer, lexer->open[lexer->depth].hash);
        xml_enter(lexer, XML_TEXT);
    } else if (byte == '"' || byte == '\'') {
        xml_enter(lexer, byte == '"' ? XML_DOUBLE : XML_SINGLE);
    } else if (byte > ' ' && byte != '=') {
        lexer->name = mix_hash(lexer->name, byte);
    }
}

static inline void xml_in_name(XmlLexer *lexer, int byte, int last) {
    if (lexer->at == lexer->start && (byte == '/' || byte == '!' || byte == '?')) {
        xml_enter(lexer, byte == '/' ? XML_END : XML_OTHER);
    } else if (byte <= ' ' || byte == '/' || byte == '>') {
        if (lexer->depth < XML_MAX_DEPTH - 1) lexer->depth++;
        lexer->open[lexer->depth] = (XmlElement){lexer->name, xml_since_start(lexer), ++lexer->serial};
        lexer->closed = lexer->attribute = 0;
        xml_enter(lexer, XML_TAG);
        if (byte == '>') xml_in_tag(lexer, byte, last);
    } else {
        lexer->name = mix_hash(lexer->name, byte);
    }
}

/* Reads the next byte of the block. */
static inline void xml_step(XmlLexer *lexer) {
    const int byte = lexer->block[lexer->at], last = lexer->at ? lexer->block[lexer->at - 1] : 0;
    lexer->value = mix_hash(lexer->value, byte);
    if (byte == '<' && lexer->state != XML_COMMENT) { /* Also the way out of a wrong guess at the start. */
        if (lexer->state == XML_TEXT) xml_remember(lexer, xml_container(lexer));
        xml_enter(lexer, XML_NAME);
    } else if (lexer->state == XML_NAME) {
        xml_in_name(lexer, byte, last);
    } else if (lexer->state == XML_TAG) {
        xml_in_tag(lexer, byte, last);
    } else if (xml_in_value(lexer) && byte == (lexer->state == XML_DOUBLE ? '"' : '\'')) {
        xml_remember(lexer, xml_container(lexer));
        xml_remember(lexer, xml_instance(&lexer->open[lexer->depth], lexer->name));
        lexer->attribute = lexer->value;
        xml_enter(lexer, XML_TAG);
    } else if (lexer->state == XML_END) {
        if (byte == '>') xml_close(lexer, lexer->name), xml_enter(lexer, XML_TEXT);
        else lexer->name = mix_hash(lexer->name, byte);
    } else if (lexer->state == XML_OTHER) {
        if (lexer->at == lexer->start && (byte == '-' || byte == '[')) xml_enter(lexer, XML_COMMENT);
        else if (byte == '>') xml_enter(lexer, XML_TEXT);
    } else if (lexer->state == XML_COMMENT && byte == '>' && lexer->at > 1) { /* or CDATA */
        if ((last == '-' || last == ']') && lexer->block[lexer->at - 2] == last) xml_enter(lexer, XML_TEXT);
    }
    lexer->at++;
}

/* The state that a fragment most likely starts in, judged by what comes before its first bracket. */
static inline int xml_guess_start(const uint8_t *block, int length) {
    int at = 0, quote = 0;
    for (; at < length && block[at] != '<' && block[at] != '>'; at++)
        if (!quote && (block[at] == '"' || block[at] == '\'')) quote = at + 1;
    if (at == length || block[at] == '<') return XML_TEXT;
    if (at && (block[at - 1] == '-' || block[at - 1] == ']')) return XML_COMMENT;
    if (!quote || (quote > 1 && block[quote - 2] == '=')) return XML_TAG;
    return block[quote - 1] == '"' ? XML_DOUBLE : XML_SINGLE;
}

static inline int xml_is_name_byte(int byte) {
    return ((byte | 0x20) >= 'a' && (byte | 0x20) <= 'z') || (byte >= '0' && byte <= ':') || byte == '_' ||
           byte == '-' || byte == '.' || byte >= 0x80;
}

/* Whether a block is worth trying: it has no zero byte, and an end tag or a "/>". */
static inline int xml_is_markup(const uint8_t *block, int length) {
    if (length < 3 || memchr(block, 0, length)) return 0;
    for (const uint8_t *at = block + 2; (at = memchr(at, '>', block + length - at)); at++) {
        const uint8_t *name = at;
        while (name > block + 2 && xml_is_name_byte(name[-1])) name--;
        if (name[-1] == '/' && (name == at || name[-2] == '<')) return 1;
    }
    return 0;
}

#endif
