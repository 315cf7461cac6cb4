/* Attributes. Their tables point at places in the code, which are counted in statements, not bytes. */
#ifndef BYTECODE_ATTRIBUTES_H
#define BYTECODE_ATTRIBUTES_H

#include "survey.h"

enum { SAME_PLACE = 0, NTH_STATEMENT = 1, NTH_OTHER = 96, LAST_PLACE = 254, PLACE_ESCAPE = 255 };

/* The next instruction after `pc` that starts a statement, or that does not; else the code's size. */
static int next_place(const Walk *w, int pc, int statement) {
    int wanted = statement ? STARTS | STATEMENT : STARTS;
    while (++pc < w->code_size)
        if ((w->marks[pc] & (STARTS | STATEMENT)) == wanted) return pc;
    return w->code_size;
}

/* The opcodes on both sides of the start of the instruction at `pc`. */
static uint32_t surroundings(const Walk *w, int pc) {
    if (!w->code_known || pc >= w->code_size) return 0;
    int before = pc;
    while (before && !(w->marks[--before] & STARTS)) continue;
    return H3(w->opcodes[before], w->opcodes[pc], w->marks[pc]);
}

static int place_token(const Walk *w, int pc, int from) {
    if (pc == from) return SAME_PLACE;
    if (pc == w->code_size) return LAST_PLACE;
    if (pc < from || pc > w->code_size || !(w->marks[pc] & STARTS)) return PLACE_ESCAPE;
    int statement = w->marks[pc] & STATEMENT, first = statement ? NTH_STATEMENT : NTH_OTHER;
    while ((from = next_place(w, from, statement)) < pc) first++;
    return first < (statement ? NTH_OTHER : LAST_PLACE) ? first : PLACE_ESCAPE;
}

/* A place in the code, most likely soon after `from`. The block holds it less `origin`. */
static int place_field(Walk *w, int field, int from, int origin, uint32_t column, uint32_t hint) {
    int pc = (peek(w, 2) + origin) & 0xFFFF, first = PLACE_ESCAPE;
    if (w->code_known) {
        int one = next_place(w, from, 1), two = next_place(w, one, 1), other = next_place(w, from, 0);
        uint32_t next = H(column, surroundings(w, one));
        first = symbol(w, w->encoding ? place_token(w, pc, from) : 0,
                       IN(field, H(column, hint), next, H(next, surroundings(w, two)),
                          H3(next, hint, least(one - from, 40)),
                          H3(column, surroundings(w, from), surroundings(w, other))));
    } else if (field == F_EXTENT && symbol(w, pc == w->code_size, IN(field, H(column, hint), !from))) {
        first = LAST_PLACE;
    }
    if (first == PLACE_ESCAPE) {
        pc = distance(w, pc, 2, from, IN(F_CELL, H(field, column), H3(field, column, hint))) & 0xFFFF;
    } else if (first == LAST_PLACE) {
        pc = w->code_size;
    } else {
        pc = from;
        for (int steps = first < NTH_OTHER ? first : first - NTH_OTHER + 1; steps--;)
            pc = next_place(w, pc, first < NTH_OTHER);
    }
    return (store(w, 2, pc - origin) + origin) & 0xFFFF;
}

static int statements_after(const Walk *w, int pc, int most) {
    int count = 0;
    while (w->code_known && count < most && (pc = next_place(w, pc, 1)) < w->code_size) count++;
    return count;
}

static void line_table(Walk *w) {
    uint32_t expected = statements_after(w, -1, BLOCK), known = w->code_known;
    uint32_t count = near_field(
        w, 2, expected, IN(F_COUNT, H(L_LINES, known), H(L_LINES, expected), H(expected, w->code_size)));
    for (uint32_t i = 0, pc = 0; i < count && more(w); i++) {
        int spare = least(count - i, 12) - statements_after(w, pc, 12), from = pc;
        pc = place_field(w, F_POSITION, pc, 0, !i, i ? spare : 99);
        uint32_t here = i ? surroundings(w, pc) : w->signature, step = w->previous[F_LINE];
        uint32_t mark = !i ? 99 : (int)pc < w->code_size && known ? w->marks[pc] : 98;
        w->line = near_field(w, 2, w->line,
                             IN(F_LINE, H(mark, i + 1 == count), here, H(here, step),
                                H(mark, i ? pc - from : !w->line), H(here, surroundings(w, from))));
    }
}

static void local_table(Walk *w, int layout) {
    uint32_t limit = w->previous[F_LIMIT], slot = -1;
    uint32_t count = plain_field(
        w, 2,
        IN(F_COUNT, layout, H(layout, limit), H(layout, w->signature), H3(layout, limit, w->signature)));
    for (uint32_t i = 0, pc = 0, whole = 1; i < count && more(w); i++) {
        uint32_t row = H3(layout, least(i, 6), least(count - i, 4));
        pc = place_field(w, F_POSITION, whole ? pc : 0, 0, H(layout, whole), H3(row, limit, w->signature));
        int end = place_field(w, F_EXTENT, pc, pc, H(layout, !pc), row);
        if (!w->code_known && end > w->code_size) w->code_size = end;
        whole = end == w->code_size;
        uint32_t type = meaning(
            w, name_and_descriptor(w, H3(layout, !pc, !pc && !i), pc ? surroundings(w, pc) : slot), 0);
        uint32_t stored = pc ? surroundings(w, pc) : 0;
        slot = plain_field(w, 2,
                           IN(F_CELL, H3(layout, slot, !pc), stored, H(w->previous[F_NAME], slot),
                              H(row, limit), H(type, slot)));
    }
}

static void frame_types(Walk *w, uint32_t count, uint32_t frame) {
    for (uint32_t i = 0, last = 0; i < count && more(w); i++) {
        uint32_t tag =
            plain_field(w, 1, IN(F_FRAME_TYPE, H(frame, i), last, H(last, i), H3(w->signature, frame, i)));
        if (tag == 7)
            index_field(w, 2, WANT_CLASS, 0,
                        IN(F_CLASS, L_FRAMES, last, H(frame, i), H(w->signature, i),
                           meaning(w, upcoming(w, WANT_CLASS), 1)));
        if (tag == 8) plain_field(w, 2, IN(F_CELL, L_FRAMES));
        last = H(tag, tag == 7 ? w->recent[0] : 0);
    }
}

/* A frame is expected at each branch target. */
static void frame_table(Walk *w) {
    uint32_t targets = 0, known = w->code_known;
    for (int pc = 0; known && pc < w->code_size; pc++) targets += (w->marks[pc] & TARGET) != 0;
    uint32_t count = near_field(w, 2, targets, IN(F_COUNT, H(L_FRAMES, known), H(L_FRAMES, known)));
    for (uint32_t i = 0, pc = 0, frames = 0; i < count && more(w); i++) {
        uint32_t gap = known ? to_target(w, pc, BLOCK) % BLOCK : 0, far = known ? gap > 63 : 2,
                 flip = far ? 0 : gap;
        uint32_t here = surroundings(w, pc + gap), stores = 0, frame = peek(w, 1);
        for (uint32_t at = pc; known && at < pc + gap && at < (uint32_t)w->code_size; at++)
            stores += (w->marks[at] & STARTS) && between(w->opcodes[at], 54, 78);
        frame = symbol(w, frame < 128 ? frame ^ flip : frame,
                       IN(F_FRAME, H(far, stores), H(far, here), H3(far, here, stores),
                          H(far, frames & 0xFFFF), H3(stores, frames & 0xFF, !i)));
        frames = frames << 8 | frame;
        frame = store(w, 1, frame < 128 ? frame ^ flip : frame);
        pc += 1 + (frame < 128 ? frame & 63
                               : near_field(w, 2, gap, IN(F_CELL, H(L_FRAMES, known), H(L_FRAMES, known))));
        pc &= 0xFFFF;
        if (between(frame, 64, 127) || frame == 247) frame_types(w, 1, here);
        if (between(frame, 252, 254)) frame_types(w, frame - 251, frame);
        for (int part = 0; frame == 255 && part < 2 && more(w); part++)
            frame_types(w, plain_field(w, 2, IN(F_COUNT, H(frame, part), H3(frame, part, here))), part);
    }
}

/* Rows of cells: an index of text (`t`), a class (`c`) or anything (`a`); a number (`n`); or a count
 * and that many indexes (`*`). */
static void rows(Walk *w, int layout, uint32_t count, const char *cells) {
    uint32_t name = meaning(w, w->names[layout], 0), above[4] = {0};
    for (uint32_t row = 0; row < count && more(w); row++)
        for (int i = 0; cells[i]; i++) {
            uint32_t column = H(layout, i), repeats = 1;
            int want = cells[i] == 't' ? WANT_TEXT : cells[i] == 'c' ? WANT_CLASS : WANT_ANY;
            if (cells[i] == 'n' || cells[i] == '*')
                repeats = plain_field(w, 2, IN(F_CELL, column, H(column, w->recent[0]), H(column, above[i])));
            for (uint32_t k = 0; cells[i] != 'n' && k < repeats && more(w); k++) {
                uint32_t next = upcoming(w, want), spot = H(column, k);
                index_field(w, 2, want, 0,
                            IN(F_CELL_INDEX, H(spot, name), H(spot, w->recent[0]), H(spot, above[i]),
                               H3(spot, constant(w, next)->tag, constant(w, next)->last),
                               H(spot, w->signature)));
            }
            above[i] = w->recent[0];
        }
}

static void attribute(Walk *w, int in_code, uint32_t left);

/* What follows a method's instructions, up to the count of its attributes, which is returned. */
static uint32_t handlers(Walk *w) {
    uint32_t count =
        more(w) ? plain_field(w, 2, IN(F_COUNT, L_CODE, H(L_CODE, least(w->code_size / 16, 8)))) : 0;
    for (uint32_t i = 0; i < count && more(w); i++) {
        int pc = 0;
        for (int column = 0; column < 3; column++) pc = place_field(w, F_POSITION, pc, 0, 100 + column, !i);
        mark_target(w, pc);
        index_field(w, 2, WANT_CLASS, 0, IN(F_CLASS, L_CODE, H(L_CODE, surroundings(w, pc))));
    }
    uint32_t jumps = to_target(w, 0, BLOCK) < BLOCK;
    w->last_layout = L_CODE;
    return more(w) ? plain_field(w, 2, IN(F_COUNT, H(200, jumps), H3(200, jumps, w->signature))) : 0;
}

static void code_attribute(Walk *w) {
    int start = w->at += 8;
    uint32_t size = u4(w->block + start - 4), signature = w->signature;
    instructions(w, size < BLOCK ? start + (int)size : BLOCK, 1);
    late_field(w, start - 4, 4, w->at - start);
    /* The stack's depth and the number of variables are easier to tell after the code. */
    uint32_t shape = 0, highest = 0, end = w->at;
    for (int pc = 0; pc < w->code_size; pc++) {
        uint32_t op = w->marks[pc] & STARTS ? w->opcodes[pc] : 0;
        uint32_t slot = between(op, 54, 58)   ? w->block[start + pc + 1] + 1u
                        : between(op, 59, 78) ? (op - 59) % 4 + 1
                                              : 0;
        shape = op ? H(shape, op) : shape, highest = slot > highest ? slot : highest;
    }
    w->at = start - 8;
    plain_field(w, 2, IN(F_LIMIT, 0, shape, least(w->code_size / 4, 20), H(shape, signature), signature));
    plain_field(w, 2,
                IN(F_LIMIT, H(1, highest), H(1, shape), H(highest, signature), H3(1, shape, signature),
                   H(1, signature)));
    w->at = end;
    for (uint32_t left = handlers(w); left && more(w); left--) attribute(w, 1, left);
}

static void attribute(Walk *w, int in_code, uint32_t left) {
    static const char *const cells[LAYOUTS] = {[L_BOOTSTRAP] = "a*", [L_INDEX] = "a",
                                               [L_CLASSES] = "c",    [L_INNER] = "cctn",
                                               [L_MARKERS] = "tn",   [L_PARAMETERS] = "tn"};
    uint32_t next = constant(w, upcoming(w, WANT_TEXT))->hash, after = H3(in_code, left, w->last_layout);
    int layout = symbol(w, w->encoding ? guess_layout(w->block + w->at, in_code, w->last_layout) : 0,
                        IN(F_LAYOUT, after, H(after, next), H(after, w->previous[F_FLAGS]),
                           H(after, w->signature), H(after, in_code && to_target(w, 0, BLOCK) < BLOCK)));
    if (layout >= LAYOUTS || (layout == L_CODE && in_code)) layout = L_BYTES;
    uint32_t seen = H(layout, w->names[layout] != 0);
    w->names[layout] = index_field(w, 2, WANT_TEXT, w->names[layout],
                                   IN(F_ATTRIBUTE, seen, H(seen, next), H(seen, after),
                                      H(seen, w->previous[F_FLAGS]), H(seen, w->names[layout])));
    uint32_t name = w->recent[0];
    if (layout == L_BYTES) {
        raw_bytes(w, plain_field(w, 4, IN(F_SIZE, 0, name, H(name, w->signature))), name);
    } else {
        int start = w->at += 4;
        if (layout == L_CODE) code_attribute(w);
        else if (layout == L_FRAMES) frame_table(w);
        else if (layout == L_LINES) line_table(w);
        else if (layout == L_LOCALS || layout == L_LOCAL_TYPES) local_table(w, layout);
        else if (layout == L_INDEX) rows(w, layout, 1, cells[layout]);
        else
            rows(w, layout,
                 plain_field(w, layout == L_PARAMETERS ? 1 : 2,
                             IN(F_COUNT, layout, name, H(name, w->signature))),
                 cells[layout]);
        late_field(w, start - 4, 4, w->at - start);
    }
    w->last_layout = layout;
}

#endif
