/* Training data: for each token, a row of its predictors, packed two to a byte. */
#pragma once
#include <stdlib.h>

#include "stream.h"

enum { ROW_BYTES = PREDICTORS / 2 };

/* Predictor p is the low half of byte p, or the high half of byte p - ROW_BYTES. */
typedef struct { uint8_t bytes[ROW_BYTES]; } Row;

typedef struct {
    Row *rows;
    size_t count, room;
} RowList;

INLINE uint32_t row_value(const Row *row, uint32_t predictor) {
    return row->bytes[predictor % ROW_BYTES] >> 4 * (predictor / ROW_BYTES) & 15;
}

typedef uint8_t Half __attribute__((vector_size(ROW_BYTES)));

INLINE void row_unpack(const Row *row, uint8_t *values) {
    Half both, low, high;
    memcpy(&both, row, ROW_BYTES);
    low = both & 15, high = both >> 4;
    memcpy(values, &low, ROW_BYTES), memcpy(values + ROW_BYTES, &high, ROW_BYTES);
}

static int make_room(RowList *list) {
    Row *rows = realloc(list->rows, (list->room + list->room / 2 + 1024) * sizeof *rows);
    if (rows) list->rows = rows, list->room += list->room / 2 + 1024;
    return rows != NULL;
}

/* Appends the block's rows to the lists of the trees that are `wanted`. Gives 0 for lack of memory. */
static int collect_rows(Reader *r, int layout, const uint8_t *wanted, RowList *lists) {
    Context *c = &r->context;
    if (r->size) steps_begin(c, layout, r->data, 1);
    for (int done = !r->size; !done;) {
        const uint32_t token = true_token(c, layout, r->data);
        if (wanted[c->tree]) {
            RowList *list = lists + c->tree;
            if (list->count == list->room && !make_room(list)) return 0;
            Half low, high;
            memcpy(&low, c->values, ROW_BYTES), memcpy(&high, c->values + ROW_BYTES, ROW_BYTES);
            low |= high << 4, low[TOKEN] = (low[TOKEN] & 0xF0) | token;
            memcpy(list->rows + list->count++, &low, ROW_BYTES);
        }
        done = take_token(c, layout, r->data, r->size, token, 1);
    }
    return 1;
}
