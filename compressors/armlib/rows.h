/* Training data: for each token, a row of its predictors, packed two to a byte. */
#pragma once
#include "stream.h"

enum { ROW_BYTES = PREDICTORS / 2 };

/* Predictor p is the low half of byte p, or the high half of byte p - ROW_BYTES. */
typedef struct { uint8_t bytes[ROW_BYTES]; } Row;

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

/* Adds the block's number of tokens for each tree to `counts`. */
static void count_rows(Reader *r, int layout, size_t *counts) {
    for (Scanner *s = &r->context.scanner; s->at < r->size;) {
        unit_expect(s, layout, r->data);
        for (uint32_t i = unit_length(s, layout, unit_read(s, layout, r->data)); i--;) counts[s->kind * 8 + i]++;
    }
}

/* Appends the block's rows for the tokens at one place of their units, each at the end for its kind.
 * The memory is shared by all places, so the other tokens must be followed too. */
INLINE void collect_with(Reader *r, int layout, uint32_t place, Row **ends) {
    Context *c = &r->context;
    uint8_t values[PREDICTORS];
    while (c->scanner.at < r->size) {
        begin_unit(c, layout, r->data);
        uint32_t tokens = unit_read(&c->scanner, layout, r->data), count = unit_length(&c->scanner, layout, tokens);
        for (uint32_t i = 0; i < count; i++) {
            predict(c);
            if (i == place) {
                copy_values(values, c);
                values[TOKEN] = token_at(tokens, i);
                Row *row = ends[c->scanner.kind]++;
                for (int p = 0; p < ROW_BYTES; p++) row->bytes[p] = values[p] | values[ROW_BYTES + p] << 4;
            }
            accept(c, token_at(tokens, i));
        }
        end_unit(c, layout);
    }
}

FAST_PATH static void collect_fast(Reader *r, int layout, uint32_t place, Row **ends) {
    collect_with(r, layout, place, ends);
}

static void collect_rows(Reader *r, int layout, uint32_t place, Row **ends) {
    if (HAS_FAST_PATH) collect_fast(r, layout, place, ends);
    else collect_with(r, layout, place, ends);
}
