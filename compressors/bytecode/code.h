/* A method's instructions, with macros in the place of the model's patterns. */
#ifndef BYTECODE_CODE_H
#define BYTECODE_CODE_H

#include "pool.h"

enum { TABLESWITCH = 170, LOOKUPSWITCH = 171, WIDE = 196, IINC = 132 };
enum { CODE_END = 202, FIRST_MACRO = 203, OPCODE_ESCAPE = 255 }; /* Tokens that no instruction uses. */
enum { VOID_CALL = 255 };                                        /* In Walk.opcodes. */
enum { STARTS = 1, STATEMENT = 2, TARGET = 4 };                  /* Marks on a place in the code. */

static inline int between(int value, int low, int high) { return value >= low && value <= high; }

static inline int invokes(int op) { return between(op, 182, 186); }

static inline int branches(int op) { return between(op, 153, 168) || between(op, 198, 199); }

/* Stores, pops, jumps, returns and throws: after these the operand stack is usually empty. */
static inline int ends_statement(int op) {
    return between(op, 54, 88) || op == IINC || between(op, 153, 177) || op == 179 || op == 181 ||
           op == 191 || between(op, 194, 195) || between(op, 198, 199);
}

/* Constants, loads, getstatic, new, iinc, goto and return: these need nothing on the stack. */
static inline int opens_statement(int op) {
    return op <= 45 || op == IINC || op == 167 || op == 177 || op == 178 || op == 184 || op == 187;
}

/* One letter for each operand: `1`, `2` or `4` plain bytes, an index of one (`i`) or two (`I`), a branch. */
static inline const char *operands(int op) {
    if (op == 16 || between(op, 21, 25) || between(op, 54, 58) || op == 169 || op == 188) return "1";
    if (op == 17) return "2";
    if (op == 18) return "i";
    if (op == IINC) return "11";
    if (branches(op)) return "b";
    if (op == 185 || op == 186) return "I11";
    if (op == 197) return "I1";
    if (between(op, 19, 20) || between(op, 178, 189) || between(op, 192, 193)) return "I";
    return between(op, 200, 201) ? "4" : "";
}

typedef struct {
    int start;                           /* of the code in the block */
    uint32_t ops, steps[3], type, local; /* the last opcodes, instructions, descriptor and stored variable */
    uint32_t target, macro;
} CodePlace;

static inline void mark_target(Walk *w, uint32_t pc) {
    if (pc < BLOCK) w->marks[pc] |= TARGET;
}

/* The distance from `pc` to the next branch target, or `most`. */
static inline int to_target(const Walk *w, uint32_t pc, int most) {
    for (int step = 0; step < most && pc < (uint32_t)(BLOCK - step); step++)
        if (w->marks[pc + step] & TARGET) return step;
    return most;
}

/* The macro for the first pattern that fits here, or else the opcode. */
static int opcode_token(const Walk *w, int end) {
    if (w->at >= end) return CODE_END;
    const uint8_t *here = w->block + w->at;
    for (int number = 0; number < w->macros->count && w->at >= w->macro_end; number++) {
        const Pattern *pattern = &w->macros->patterns[number];
        int same = 0;
        while (same < pattern->length &&
               (!(pattern->fixed >> same & 1) || pattern->bytes[same] == here[same]))
            same++;
        if (same == pattern->length && w->at + same <= end) return FIRST_MACRO + number;
    }
    return *here >= CODE_END ? OPCODE_ESCAPE : *here;
}

/* Stores the next opcode and returns it, or -1 at the end of the code. */
static int opcode(Walk *w, CodePlace *place, int end) {
    if (supplied(w, 1)) return store(w, 1, peek(w, 1));
    int pc = w->at - place->start, near = to_target(w, pc, 12), pending = to_target(w, pc, 200) < 200;
    uint32_t next = upcoming(w, WANT_OPERAND), flow = H(near, pending), op = place->ops & 0xFF;
    uint32_t ahead = H(constant(w, next)->tag, descriptor(w, next)->hash),
             pair = H(place->steps[0], place->steps[1]);
    const Context *in =
        IN(F_OPCODE, H3(flow, op, place->type), H(place->ops & 0xFFFFFF, !near), H(pair, place->steps[2]),
           H(constant(w, next)->tag ? ahead : place->local, place->ops & 0xFFFF),
           pc < 12 ? H(w->signature, place->ops) : H(meaning(w, next, 3), op));
    w->previous[F_OPCODE] = place->steps[0], w->recent[0] = pair, w->recent[1] = 0;
    int first = symbol(w, w->encoding ? opcode_token(w, end) : 0, in);
    if (first == CODE_END) return -1;
    if (first == OPCODE_ESCAPE) return plain_field(w, 1, IN(F_OPERAND, first));
    if (between(first - FIRST_MACRO, 0, w->macros->count - 1)) {
        const Pattern *pattern = &w->macros->patterns[first - FIRST_MACRO];
        for (int i = 0; i < pattern->length; i++)
            if (pattern->fixed >> i & 1) w->block[w->at + i] = pattern->bytes[i];
        w->fixed = pattern->fixed, w->macro_at = w->at, w->macro_end = w->at + pattern->length;
        place->macro = first, first = pattern->bytes[0];
    }
    return store(w, 1, first);
}

/* The padding before a switch's table. Where the code began in another block, the table's look decides. */
static int padding(const Walk *w, const CodePlace *place) {
    if (w->code_known) return (place->start - w->at) & 3;
    for (int size = 0; size < 3; size++) {
        const uint8_t *table = w->block + w->at + size;
        if (big_endian(table, 4) && !big_endian(table, 2) && (table[4] == 0 || table[4] == 0xFF)) return size;
    }
    return 3;
}

static void switch_table(Walk *w, const CodePlace *place, int op, int pc) {
    uint32_t aligned = w->code_known ? (place->start - w->at) & 3 : 4;
    int size = symbol(w, w->encoding ? padding(w, place) : 0, IN(F_CASE, H(0, aligned), H(0, aligned))) & 3;
    while (size--) plain_field(w, 1, IN(F_CASE, 1, 1));
    uint32_t other = plain_field(w, 4, IN(F_CASE, 2, 2)), key = 0;
    uint32_t count = near_field(w, 4, 0, IN(F_CASE, op, op));
    if (op == TABLESWITCH) count = near_field(w, 4, count, IN(F_CASE, 3, 3)) - count + 1;
    uint32_t offset = w->at - place->start - pc + count * (op == TABLESWITCH ? 4 : 8), step = 0;
    mark_target(w, pc + other);
    for (uint32_t i = 0; i < count && more(w); i++) {
        if (op == LOOKUPSWITCH) key = near_field(w, 4, key, IN(F_CASE, 4, H(4, key)));
        if (symbol(w, peek(w, 4) == other, IN(F_CASE, 5, H(5, op)))) {
            store(w, 4, other);
            continue;
        }
        step = near_field(w, 4, offset, IN(F_CASE, H(6, !i), H(6, step))) - offset;
        mark_target(w, pc + (offset += step));
    }
}

/* The number 0 stands for the target of the branch before, and trades places with that offset. */
static void branch(Walk *w, CodePlace *place, int pc) {
    uint32_t again = (place->target - pc) & 0xFFFF, offset = peek(w, 2), op = place->ops & 0xFF;
    if (!supplied(w, 2)) {
        int near = to_target(w, pc + 3, 64), open = place->target > (uint32_t)pc;
        offset =
            distance(w,
                     offset == again ? 0
                     : offset        ? offset
                                     : again,
                     2, 0,
                     IN(F_BRANCH, H(op, open), H3(op, near, open), H(place->ops, open),
                        H(op, place->steps[0]), H3(op, meaning(w, upcoming(w, WANT_OPERAND), 3), open))) &
            0xFFFF;
        offset = offset == again ? 0 : offset ? offset : again;
    }
    mark_target(w, place->target = pc + (int16_t)store(w, 2, offset));
}

/* Codes the operands. Returns a hash of the instruction. */
static uint32_t instruction(Walk *w, CodePlace *place, int op, int pc) {
    uint32_t step = op, before = place->steps[0], pair = H(before, place->steps[1]), type = 0;
    uint32_t macro = w->at < w->macro_end ? H(place->macro, w->at - w->macro_at) : 0;
    if (op == TABLESWITCH || op == LOOKUPSWITCH) switch_table(w, place, op, pc);
    const char *letter = op != WIDE                                     ? operands(op)
                         : plain_field(w, 1, IN(F_OPERAND, op)) == IINC ? "22"
                                                                        : "2";
    for (int i = 0; *letter; letter++, i++) {
        if (*letter == 'b') {
            branch(w, place, pc);
        } else if (*letter == 'i' || *letter == 'I') {
            uint32_t next = upcoming(w, WANT_OPERAND), tag = H(op, constant(w, next)->tag);
            uint32_t index = index_field(w, *letter == 'I' ? 2 : 1, WANT_OPERAND, 0,
                                         IN(F_CONSTANT, H(tag, macro), H(op, before), H(op, pair),
                                            H3(tag, descriptor(w, next)->hash, place->ops & 0xFFFFFF),
                                            H(op, place->type)));
            step = H(step, w->recent[0]);
            type = descriptor(w, index)->tag ? descriptor(w, index)->hash : w->recent[0];
            w->opcodes[pc] = invokes(op) && descriptor(w, index)->last == 'V' ? VOID_CALL : op;
        } else {
            uint32_t which = H(op, i),
                     value = plain_field(w, *letter - '0',
                                         IN(F_OPERAND, H(which, macro), H(step, i ? type : before),
                                            H(step, pair), H(which, place->local), H(step, place->ops)));
            step = H(step, value);
            if (between(op, 54, 58)) place->local = value;
        }
    }
    if (between(op, 59, 78)) place->local = (op - 59) & 3;
    place->type = type;
    return step;
}

/* Instructions up to a CODE_END token, which the encoder puts at `end`. `whole` if they start a method. */
static void instructions(Walk *w, int end, int whole) {
    CodePlace place = {.start = w->at};
    int closed = 1, called = 0;
    memset(w->marks, 0, sizeof w->marks);
    w->code_known = whole;
    while (more(w)) {
        int pc = w->at - place.start, op = opcode(w, &place, end);
        if (op < 0) break;
        w->marks[pc] |= STARTS | (closed || (called && opens_statement(op)) ? STATEMENT : 0);
        w->opcodes[pc] = (uint8_t)op, place.ops = place.ops << 8 | op;
        uint32_t step = instruction(w, &place, op, pc);
        place.steps[2] = place.steps[1], place.steps[1] = place.steps[0], place.steps[0] = step;
        closed = ends_statement(op) || w->opcodes[pc] == VOID_CALL;
        called = invokes(op) && !descriptor(w, big_endian(w->block + place.start + pc + 1, 2))->tag;
    }
    w->macro_end = 0;
    w->code_size = whole ? w->at - place.start : 0;
}

#endif
