/* A model's dictionary: whole blocks of the tree, called pieces, in which matches are looked for.
 *
 * Each piece is stored as a stream of the model itself, so it costs what it would have cost in its file,
 * which only refers to it. A piece sees only the generations before its own, so those of one generation
 * can be decoded side by side.
 */
#pragma once
#include "match.h"
#include "tokenizer.h"

enum { GENERATION = 32, MAX_PIECES = 4096, PLACE_BITS = 22 };

typedef struct { uint32_t first, offset, size; } Piece;

typedef struct {
    uint32_t *cells; /* By a context's hash: the first unit that followed it, under some bits of the hash. */
    uint32_t cell_bits;
    Piece *pieces;
    uint32_t count; /* Of the pieces so far. */
    void *units;
    uint32_t end, capacity, visible; /* Unit numbers. Matches lie below `visible`. */
} Dictionary;

INLINE uint32_t dictionary_cell_bits(int layout, uint32_t units) { return bit_length(3 * units / (is_bytewise(layout) ? 8 : 4) | 15); }

/* So that a dictionary takes at most 12 MiB, and a unit's number PLACE_BITS. */
INLINE uint32_t most_units(int layout) { return (1u << (is_bytewise(layout) ? PLACE_BITS : PLACE_BITS - 2)) - MARGIN - 1; }

INLINE size_t dictionary_memory(int layout, uint32_t pieces, uint32_t units) {
    return ((size_t)4 << dictionary_cell_bits(layout, units)) + sizeof(Dictionary) + pieces * sizeof(Piece) +
           (MARGIN + units) * (is_bytewise(layout) ? 1 : 4);
}

/* An empty dictionary in dictionary_memory bytes, which best start at a cache line. */
static Dictionary *dictionary_start(void *memory, int layout, uint32_t pieces, uint32_t units) {
    const uint32_t bits = dictionary_cell_bits(layout, units);
    Dictionary *d = (Dictionary *)((uint32_t *)memory + (1u << bits));
    memset(memory, 0, dictionary_memory(layout, pieces, units));
    d->cells = memory, d->cell_bits = bits, d->pieces = (Piece *)(d + 1), d->units = d->pieces + pieces;
    d->end = d->visible = MARGIN, d->capacity = MARGIN + units;
    return d;
}

/* The cell for a trail's last two units or six bytes, and the check. Among bytes the last token only picks
 * the cell within a cache line, so that the line can be fetched a token early. */
INLINE uint32_t *dictionary_cell(const Dictionary *d, int bytewise, uint64_t trail, uint32_t *check) {
    uint32_t older = (uint32_t)(trail >> 32) & (bytewise ? 0xFFFF : ~0u), last = bytewise ? trail & 15 : 0;
    uint32_t key = stir(stir(older) + (uint32_t)trail - last);
    *check = key >> 2 << PLACE_BITS;
    return d->cells + (key >> (32 - d->cell_bits) ^ last);
}

INLINE uint32_t dictionary_find(const Dictionary *d, int bytewise, uint64_t trail, uint32_t visible) {
    uint32_t check, cell = *dictionary_cell(d, bytewise, trail, &check), place = cell ^ check;
    return place < visible ? place : 0;
}

/* Adds a piece, which PADDING zeros follow. `s` is scratch. Gives 0 if there are more units than was said. */
static int dictionary_add(Dictionary *d, int layout, Scanner *s, const uint8_t *data, uint32_t size, uint32_t offset) {
    const int bytewise = is_bytewise(layout);
    const uint32_t first = d->end;
    uint64_t trail = 0;
    d->pieces[d->count++] = (Piece){first, offset, size};
    for (scanner_start(s, offset); s->at < size; d->end++) {
        if (d->end == d->capacity) return 0;
        unit_expect(s, layout, data);
        uint32_t check, tokens = unit_read(s, layout, data), *cell = dictionary_cell(d, bytewise, trail, &check);
        if (!*cell && d->end > first) *cell = check | d->end;
        unit_put(d->units, bytewise, d->end, tokens), trail = lengthen(trail, bytewise, tokens);
    }
    if (d->count % GENERATION == 0) d->visible = d->end;
    return 1;
}

/* After the last piece. Gives 0 if there were fewer units than was said. */
INLINE int dictionary_finish(Dictionary *d) { return (d->visible = d->end) == d->capacity; }

/* The piece that a payload refers to, or NULL. No stream ends in a zero byte, so a reference does. */
INLINE const Piece *piece_named(const Dictionary *d, const uint8_t *payload, size_t payload_size, uint32_t size) {
    if (!d || payload_size != 3 || payload[2] || load16(payload) >= d->count) return NULL;
    return d->pieces[load16(payload)].size == size ? d->pieces + load16(payload) : NULL;
}

/* Writes the piece's bytes to `data`, which has room for PADDING more. `s` is scratch. */
static void write_piece(const Dictionary *d, int layout, const Piece *piece, Scanner *s, uint8_t *data) {
    if (is_bytewise(layout)) {
        memcpy(data, (const uint8_t *)d->units + piece->first, piece->size);
        return;
    }
    scanner_start(s, piece->offset);
    for (uint32_t unit = piece->first; s->at < piece->size; unit++)
        unit_expect(s, layout, data), unit_write(s, layout, data, unit_at(d->units, 0, unit));
}
