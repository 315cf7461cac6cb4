/* Decodes one token on its own, without a 64-bit division. A 32-bit processor has neither that nor the
 * registers to take turns among blocks, and a program that pages itself in asks for one block at a time.
 */
#pragma once
#include "forest.h"
#include "processor.h"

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
    struct { uint16_t unused[3], bounds[17]; } __attribute__((aligned(8))) boosted;
    uint32_t token;
#define ADD_BOOST(place, lane)                                                                            \
    "ldrb %[t], [%[leaf], #" #place "]\n ldrb %[t], [%[values], %[t]]\n sub %[t], %[step], %[t], lsl #1\n" \
    "vld1.16 {q8, q9}, [%[t]]\n vmls.i16 q2, q8, " #lane "\n vmls.i16 q3, q9, " #lane "\n"
    __asm__("vmov d0, %Q[code], %R[code]\n vmov d1, %Q[range], %R[range]\n vcvt.f32.u32 q0, q0\n"
            "vmla.f32 s0, s1, %[high]\n vmla.f32 s2, s3, %[high]\n vdiv.f32 s0, s0, s2\n"
            "vldm %[leaf], {d2-d7}\n" /* The boosts, and in q2 and q3 where the tokens end. */
            ADD_BOOST(10, d2[2]) ADD_BOOST(11, d2[3]) ADD_BOOST(12, d3[0])
            "vstm %[out], {d3-d7}\n vcvt.u16.f32 s0, s0, #15\n vdup.16 q0, d0[0]\n"
            "vcge.u16 q2, q0, q2\n vcge.u16 q3, q0, q3\n" /* Counts the tokens that end at the point or before. */
            "vadd.i16 q2, q2, q3\n vadd.i16 d4, d4, d5\n vpadd.i16 d4, d4, d4\n vpadd.i16 d4, d4, d4\n vmov.u16 %[t], d4[0]"
            : [t] "=&r"(token), "=m"(boosted)
            : [code] "r"(d->code), [range] "r"(d->range), [high] "t"(0x1p32f), [leaf] "r"(leaf), [values] "r"(values),
              [step] "r"(STEP + 16), [out] "r"(&boosted), "m"(*(const uint8_t(*)[PREDICTORS])values)
            : "q0", "q1", "q2", "q3", "q8", "q9");
#undef ADD_BOOST
    token = -token & 15;
    const uint16_t *bounds = boosted.bounds + token;
    const uint64_t step = d->range >> PROBABILITY_BITS, code = d->code - step * bounds[0];
    const uint64_t range = step * (uint32_t)(bounds[1] - bounds[0]);
    if (__builtin_expect(code < range, 1)) return decoder_move(d, code, range), token;
    Decoder copy = *d; /* So that the caller's may stay in registers. */
    token = take_exactly(&copy, leaf, values);
    return *d = copy, token;
}
#else
#define take_by_estimate take_by_halving
#endif
