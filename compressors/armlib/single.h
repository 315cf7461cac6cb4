/* Decodes one block on its own, without a 64-bit division. A 32-bit processor has neither that nor the
 * registers to take turns among blocks, and a program that pages itself in asks for one block at a time.
 */
#pragma once
#include "forest.h"
#include "processor.h"
#include "steps.h"

INLINE const Leaf *find_leaf(const Node *nodes, const uint8_t *values, Link link) {
    while (!(link & IS_LEAF)) link = node_at(nodes, link)->children[values[link % PREDICTORS]];
    return &node_at(nodes, link)->leaf;
}

/* Halves the tokens four times, and multiplies where a search by the point would divide. */
INLINE uint32_t take_by_halving(Decoder *d, const Leaf *leaf, const uint8_t *values) {
    const uint64_t step = d->range >> PROBABILITY_BITS;
    uint32_t token = 0, start = 0, end = TOTAL;
#pragma GCC unroll 4
    for (uint32_t half = 8; half; half /= 2) {
        const uint32_t middle = token + half;
        uint32_t bound = leaf->bounds[middle];
#pragma GCC unroll 3
        for (int k = 0; k < BOOSTS; k++)
            if (values[leaf->boosted[k]] < middle) bound += leaf->boost[k];
        if (step * bound <= d->code) token = middle, start = bound;
        else end = bound;
    }
    decoder_take(d, start, end - start);
    return token;
}

#ifdef FAST_PATH_IS_NEON
_Static_assert(offsetof(Leaf, boost) == 4 && offsetof(Leaf, boosted) == 10 && offsetof(Leaf, bounds) == 14, "see below");

static __attribute__((noinline, cold)) uint32_t take_exactly(Decoder *d, const Leaf *leaf, const uint8_t *values) {
    return take_by_halving(d, leaf, values);
}

/* Finds the token from a point that floating-point division has estimated. The result counts only if the exact
 * code lies in its interval, so rounding never changes what is decoded. Intrinsics take twice the instructions. */
FAST_PATH INLINE uint32_t take_by_estimate(Decoder *d, const Leaf *leaf, const uint8_t *values) {
    static const int16_t STEP[32] = {[16 ... 31] = -1};
    uint64_t boosted[5], code, range; /* The leaf from its boosts' last bytes on, with the boosts added to its bounds. */
    uint32_t token, start, width;
#define ADD_BOOST(place, lane)                                                                            \
    "ldrb %[t], [%[leaf], #" #place "]\n ldrb %[t], [%[values], %[t]]\n sub %[t], %[step], %[t], lsl #1\n" \
    "vld1.16 {q8, q9}, [%[t]]\n vmls.i16 q2, q8, " #lane "\n vmls.i16 q3, q9, " #lane "\n"
    __asm__("vmov %P[old_code], %Q[code], %R[code]\n vmov %P[old_range], %Q[range], %R[range]\n"
            "vcvt.f32.u32 d0, %P[old_code]\n vcvt.f32.u32 d1, %P[old_range]\n"
            "vmla.f32 s0, s1, %[high]\n vmla.f32 s2, s3, %[high]\n vdiv.f32 s0, s0, s2\n"
            "vldm %[leaf], {d2-d7}\n" /* The boosts, and in q2 and q3 where the tokens end. */
            ADD_BOOST(10, d2[2]) ADD_BOOST(11, d2[3]) ADD_BOOST(12, d3[0])
            "vstm %[out], {d3-d7}\n vcvt.s16.f32 s0, s0, #15\n vdup.16 q0, d0[0]\n" /* At most TOTAL, the last end. */
            "vcgt.u16 q2, q0, q2\n vcgt.u16 q3, q0, q3\n" /* Minus the number of tokens that end before the point: */
            "vadd.i16 q2, q2, q3\n vadd.i16 d4, d4, d5\n vpadd.i16 d4, d4, d4\n vpadd.i16 d4, d4, d4\n vmov.s16 %[t], d4[0]"
            : [t] "=&r"(token), "=m"(boosted), [old_code] "=&w"(code), [old_range] "=&w"(range)
            : [code] "r"(d->code), [range] "r"(d->range), [high] "t"(0x1p32f), [leaf] "r"(leaf), [values] "r"(values),
              [step] "r"(STEP + 16), [out] "r"(boosted), "m"(*(const uint8_t(*)[PREDICTORS])values)
            : "q0", "q1", "q2", "q3", "q8", "q9");
#undef ADD_BOOST
    token = -token;
    const uint16_t __attribute__((may_alias)) *bounds = (const void *)((const char *)boosted + 2 * token);
    start = bounds[3], width = bounds[4] - start;
    const uint64_t step = d->range >> PROBABILITY_BITS, rest = d->code - step * start, part = step * width;
    if (__builtin_expect(rest < part, 1)) return decoder_move(d, rest, part), token;
    Decoder copy = *d; /* So that the caller's may stay in registers. */
    __asm__ volatile("vmov %Q0, %R0, %P2\n vmov %Q1, %R1, %P3" : "=r"(copy.code), "=r"(copy.range) : "w"(code), "w"(range));
    token = take_exactly(&copy, leaf, values);
    return *d = copy, token;
}
#endif

/* take_by_halving or take_by_estimate. */
typedef uint32_t Take(Decoder *, const Leaf *, const uint8_t *values);

/* Takes the rest of a unit of words under a dictionary, from a token that is no shortcut. It leaves `values` as
 * `accept` and `predict` would, but updates only what a token can change. */
INLINE void take_unit(const Forest *forest, int layout, Context *c, Decoder *d, Take take) {
    uint8_t guesses[24];
    spread(guesses, (uint64_t)c->rival << 32 | c->guess), spread_half(guesses + 16, c->scanner.hint, 0);
    const Link *roots = forest->roots + c->scanner.kind * 8;
    for (uint32_t place = c->place, tokens = c->tokens;;) {
        const uint32_t token = take(d, find_leaf(forest->nodes, c->values, roots[place]), c->values);
        c->memory[c->cell] = remember(c->values[RECALLED], c->values[RECALLED + 1], token);
        tokens |= token << (28 - 4 * place);
        c->values[place < RIVAL ? CURRENT + place : PREVIOUS + 8 + place] = token;
        if (++place == unit_length(&c->scanner, layout, tokens)) {
            c->place = place, c->tokens = tokens;
            return;
        }
        uint32_t consent = c->values[CONSENT] & 9;
        if (token != c->values[MATCHED]) c->values[TRUST] = c->trusts[0][0];
        if (token != c->values[RIVAL]) c->values[RIVAL_TRUST] = c->trusts[1][0];
        if (token != c->values[HINTED]) consent &= 1;
        const uint32_t recalled = c->memory[c->cell = memory_cell(c->salt, tokens >> (28 - 4 * place), place)];
        const uint32_t guess = guesses[place], rival = guesses[8 + place], latest = recalled & 15;
        if (guess != rival) consent &= 8;
        if (guess == latest) consent |= 2;
        if (rival == latest) consent |= 4;
        c->values[RECALLED] = latest, c->values[RECALLED + 1] = recalled >> 4, c->values[CONSENT] = consent;
        c->values[MATCHED] = guess, c->values[RIVAL] = rival, c->values[HINTED] = guesses[16 + place];
    }
}

/* Fills `data`, which has room for PADDING bytes more. A constant `has_dictionary` of 1 promises one. */
INLINE void decode_alone(const Forest *forest, int layout, int has_dictionary, Context *c, Decoder d, uint8_t *data, uint32_t size, Take take) {
    for (int done = 0; !done;) {
        if (has_dictionary && !c->dictionary) __builtin_unreachable();
        if (!c->dictionary || is_bytewise(layout) || c->tree == SHORTCUT) {
            const Leaf *leaf = find_leaf(forest->nodes, c->values, forest->roots[c->tree]);
            done = take_token(c, layout, data, size, take(&d, leaf, c->values), 0);
        } else {
            take_unit(forest, layout, c, &d, take);
            if (!(done = close_unit(c, layout, data, size, 1, 0))) open_unit(c, layout, 0);
        }
    }
}
