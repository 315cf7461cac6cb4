/* A block is a row of items, each announced by a token. Any bytes can be items, if only raw ones. */
#ifndef BYTECODE_WALK_H
#define BYTECODE_WALK_H

#include "attributes.h"

enum {
    I_RAW,
    I_HEADER,
    I_POOL,
    I_CLASS,
    I_COUNT,
    I_MEMBER,
    I_ATTRIBUTE,
    I_CODE_ATTRIBUTE,
    I_INSTRUCTIONS,
    I_HANDLERS,
    I_TEXT
};

/* The three lists that end a class file. */
enum { UNKNOWN_LIST, FIELD_LIST, METHOD_LIST, CLASS_LIST };

typedef struct {
    int list;
    uint32_t members, attributes, code_attributes; /* how many are still to come, as far as is known */
    uint32_t last_item;
} Outline;

/* The encoder's choice of the next item, with the place where that ends, if the item needs one. */
typedef struct {
    int item, end;
    uint32_t first;
} Plan;

/* Finds its feet again: raw bytes or instructions up to the next sure place. */
static Plan plan_recovery(const Walk *w) {
    int end = find_anchor(w->block, w->at + (w->at > 0), w->length), size = end - w->at;
    const uint8_t *b = w->block + end;
    if (!size) return (Plan){like_member(b) ? I_MEMBER : I_CODE_ATTRIBUTE, 0, 0};
    if (end < w->length && !like_member(b) && has_rows(b, 4) && size > 4)
        for (int count = 0; count < 16 && 4 + 8 * count < size; count++)
            if ((int)u2(b - 4 - 8 * count) == count) return (Plan){I_INSTRUCTIONS, end - 4 - 8 * count, 0};
    return (Plan){end == w->length && like_instructions(w->block + w->at, size) ? I_INSTRUCTIONS : I_RAW, end,
                  0};
}

static Plan plan_item(const Walk *w, const Outline *outline, const PoolSpan *pool) {
    const uint8_t *b = w->block + w->at;
    int item = -1;
    if (!w->at && u4(b) == MAGIC)
        return (Plan){I_HEADER, follow_pool(b, 10, w->length, (int)u2(b + 8) - 1, 1).end, 1};
    if (pool->count && w->at < pool->start) return (Plan){I_TEXT, pool->start, 0};
    if (pool->count && w->at == pool->start) return (Plan){I_POOL, pool->end, pool->first};
    if (!w->at) return plan_recovery(w);
    if (outline->last_item == I_RAW) {
        item = like_member(b) ? I_MEMBER : I_CODE_ATTRIBUTE;
    } else if (outline->last_item == I_HEADER || outline->last_item == I_POOL) {
        if (outline->last_item == I_HEADER || like_class_flags(b)) item = I_CLASS;
    } else if (outline->last_item == I_INSTRUCTIONS) {
        item = I_HANDLERS;
    } else if (outline->code_attributes || outline->attributes) {
        if (like_attribute(b) || w->at + 4 > w->length)
            item = outline->code_attributes ? I_CODE_ATTRIBUTE : I_ATTRIBUTE;
    } else if (outline->list == FIELD_LIST || outline->list == METHOD_LIST || outline->last_item == I_CLASS) {
        item = outline->members ? I_MEMBER : I_COUNT;
    } else if (like_attribute(b)) {
        int after_code =
            between(w->last_layout, L_LINES, L_LOCAL_TYPES) && outline->last_item == I_CODE_ATTRIBUTE;
        item = after_code && u4(b + 2) > 2 && !has_rows(b, 2) && !has_rows(b, 4) ? I_CODE_ATTRIBUTE
                                                                                 : I_ATTRIBUTE;
    } else if (like_member(b)) {
        item = I_MEMBER;
    } else if (outline->last_item != I_COUNT && (like_attribute(b + 2) || like_member(b + 2))) {
        item = I_COUNT;
    }
    return item < 0 ? plan_recovery(w) : (Plan){item, 0, 0};
}

static void header(Walk *w, int end) {
    int start = w->at;
    store(w, 4, MAGIC);
    plain_field(w, 4, IN(F_VERSION, 0));
    w->at += 2;
    late_field(w, start + 8, 2, pool(w, 1, end));
}

static void class_names(Walk *w) {
    plain_field(w, 2, IN(F_FLAGS, I_CLASS));
    uint32_t flags = w->recent[0];
    for (uint32_t i = 0, count = 2; i < count && more(w); i++) {
        uint32_t which = H(I_CLASS, least(i, 2));
        index_field(w, 2, WANT_CLASS, 0,
                    IN(F_CLASS, which, H(which, flags), H(which, meaning(w, upcoming(w, WANT_CLASS), 1)),
                       H(which, meaning(w, 2, 1))));
        if (i == 1)
            count +=
                plain_field(w, 2, IN(F_COUNT, I_CLASS, w->recent[0], meaning(w, upcoming(w, WANT_CLASS), 1)));
    }
    w->cursors[1] = 0;
}

static void member(Walk *w, Outline *outline) {
    uint32_t list = outline->list, next = meaning(w, upcoming(w, WANT_TEXT), 0),
             left = least(outline->members, 3);
    uint32_t flags = plain_field(
        w, 2, IN(F_FLAGS, H(list, left), H(list, next), H(list, outline->last_item), H(list, w->signature)));
    uint32_t type = meaning(w, name_and_descriptor(w, 100 + list, flags), 0), name = w->previous[F_NAME];
    w->signature = H(type, flags & 8);
    outline->attributes = plain_field(w, 2,
                                      IN(F_COUNT, H3(100, list, flags), H(name, flags), w->signature,
                                         H(flags, constant(w, upcoming(w, WANT_TEXT))->last), H(name, type)));
    outline->members -= outline->members > 0;
    outline->code_attributes = 0, w->last_layout = LAYOUTS;
}

static void list_count(Walk *w, Outline *outline) {
    int list = outline->last_item == I_CLASS ? FIELD_LIST
               : outline->list               ? least(outline->list + 1, CLASS_LIST)
                                             : UNKNOWN_LIST;
    uint32_t count =
        plain_field(w, 2, IN(F_COUNT, 300 + list, H(list, meaning(w, upcoming(w, WANT_TEXT), 0))));
    *outline = (Outline){.list = list};
    if (list) *(list == CLASS_LIST ? &outline->attributes : &outline->members) = count;
    w->signature = 0, w->last_layout = LAYOUTS + 1;
}

/* Codes w->block, which holds w->length bytes and zeros after them (only zeros when decoding). */
static void walk_items(Walk *w) {
    Outline outline = {.last_item = 0xFF};
    PoolSpan rest_of_pool =
        w->encoding && u4(w->block) != MAGIC ? find_pool(w->block, w->length) : (PoolSpan){0, 0, 0, 0};
    while (more(w)) {
        Plan plan = w->encoding ? plan_item(w, &outline, &rest_of_pool) : (Plan){0, 0, 0};
        uint32_t open =
            H3(outline.list, !outline.members, !outline.attributes + 2 * !outline.code_attributes);
        uint32_t after = H(open, outline.last_item), rest = least((w->length - w->at) / 16, 16);
        int item =
            symbol(w, plan.item,
                   IN(F_ITEM, after, open, H(after, w->last_layout), H(after, rest), H(after, w->signature)));
        switch (item) {
        case I_HEADER: header(w, plan.end); break;
        case I_POOL: pool(w, number(w, plan.first, IN(F_SIZE, 2)) & 0xFFFF, plan.end); break;
        case I_TEXT:
            pool_text(w, &(Constant){0}, &(PoolPlace){0}, number(w, plan.end, IN(F_SIZE, 4)) & 0xFFFF);
            break;
        case I_CLASS: class_names(w); break;
        case I_COUNT: list_count(w, &outline); break;
        case I_MEMBER: member(w, &outline); break;
        case I_INSTRUCTIONS: instructions(w, plan.end, 0); break;
        case I_HANDLERS: outline.code_attributes = handlers(w); break;
        case I_ATTRIBUTE:
        case I_CODE_ATTRIBUTE: {
            uint32_t *left = item == I_ATTRIBUTE ? &outline.attributes : &outline.code_attributes;
            attribute(w, item == I_CODE_ATTRIBUTE, *left);
            *left -= *left > 0;
            break;
        }
        default: { /* A size of 0 stands for the rest of the block. */
            uint32_t size = number(w, plan.end < w->length ? plan.end - w->at : 0, IN(F_SIZE, 3));
            raw_bytes(w, size ? size : BLOCK, 0);
            outline = (Outline){0};
        }
        }
        outline.last_item = item;
    }
}

/* Codes a block in the mode that `coder` was begun in. `source` is NULL when decoding. */
static int walk(Walk *w, MixCoder *coder, const Macros *macros, const uint8_t *source, int length) {
    memset(w, 0, sizeof *w);
    w->coder = coder, w->macros = macros, w->length = length, w->encoding = source != NULL;
    if (source) memcpy(w->block, source, length);
    walk_items(w);
    return mix_end(coder);
}

static int resembles(const uint8_t *source, int length, int first) {
    uint8_t block[BLOCK + SLACK];
    if (first && (length < 4 || u4(source) != MAGIC)) return 0;
    memcpy(block, source, length);
    memset(block + length, 0, SLACK);
    return like_class_file(block, length, first);
}

#endif
