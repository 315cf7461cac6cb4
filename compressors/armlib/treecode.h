/* How a tree is stored: its nodes in preorder, as bits under adaptive probabilities.
 * The same functions write and read, so the two cannot drift apart.
 */
#pragma once
#include "forest.h"

enum { MAGNITUDES = 13 }; /* Bit lengths of a level. */

/* Chances are how likely a 1 is, less a half, so that they start as zeros. */
typedef struct { int16_t chance; uint16_t seen; } Bit;

typedef struct {
    Encoder encoder;
    Decoder decoder;
    uint32_t next, end; /* When reading: the nodes of the forest that are left for this tree. */
    uint8_t last_boosts, last_lengths[SHARES]; /* Of the leaf before this one, up to 5: neighbours are alike. */
    Bit inner[16], predictor[PREDICTORS], regroup[PREDICTORS][16][2], fresh[16][16], group[16][16];
    Bit more[BOOSTS][BOOSTS + 1], boosted[BOOSTS][PREDICTORS];
    Bit used[SHARES][3][4], magnitude[2][6][6][MAGNITUDES], second[MAGNITUDES];
} TreeCoder;

INLINE uint32_t at_most(uint32_t value, uint32_t limit) { return value < limit ? value : limit; }

INLINE uint32_t code_fixed(TreeCoder *t, int writing, uint32_t one, uint32_t bit) {
    if (!writing) return decoder_bit(&t->decoder, one);
    encoder_put(&t->encoder, bit ? 0 : one, bit ? one : (1 << PROBABILITY_BITS) - one);
    return bit;
}

INLINE uint32_t code_bit(TreeCoder *t, int writing, Bit *state, uint32_t bit) {
    const int chance = state->chance, seen = state->seen, shift = 32 - __builtin_clz(seen + 1);
    bit = code_fixed(t, writing, 16384 + chance, bit);
    state->chance = chance + (((bit ? 16256 : -16256) - chance) >> shift);
    if (seen < 63) state->seen = seen + 1;
    return bit;
}

static uint32_t code_number(TreeCoder *t, int writing, Bit *states, int bits, uint32_t number) {
    uint32_t path = 1;
    for (int i = bits; i--;) path = 2 * path + code_bit(t, writing, &states[path], number >> i & 1);
    return path - (1u << bits);
}

/* Children are numbered in the order of their first value. Gives 0 if the stream is malformed. */
static uint64_t code_groups(TreeCoder *t, int writing, uint32_t predictor, uint64_t given) {
    uint64_t groups = 0;
    for (uint32_t value = 1, count = 1, group = 0; value < 16; value++) {
        uint32_t wanted = group_of(given, value);
        if (code_bit(t, writing, &t->regroup[predictor][value][group != 0], wanted != group)) {
            if (count == 1 || code_bit(t, writing, &t->fresh[count][value], wanted == count)) group = count++;
            else if (count == 2) group ^= 1;
            else group = code_number(t, writing, t->group[group], bit_length(count - 1), wanted);
        }
        if (group >= count) return 0;
        groups = groups >> 4 | (uint64_t)group << 60;
    }
    return groups;
}

/* A level above zero: its bit length in unary, then the bits below its top one. */
INLINE uint32_t code_level(TreeCoder *t, int writing, Bit *lengths, uint32_t level) {
    uint32_t length = 1, result = 1;
    while (length < MAGNITUDES - 1 && code_bit(t, writing, &lengths[length], bit_length(level) > length)) length++;
    for (uint32_t i = length - 1; i--;) {
        uint32_t bit = level >> i & 1;
        result = 2 * result + (result == 1 ? code_bit(t, writing, &t->second[length], bit) : code_fixed(t, writing, 16384, bit));
    }
    return result;
}

static int code_leaf(TreeCoder *t, int writing, Draft *leaf) {
    uint32_t count = 0, used = 0, recent = 0;
    for (; count < BOOSTS && code_bit(t, writing, &t->more[count][t->last_boosts], count < leaf->boosts); count++) {
        leaf->boosted[count] = code_number(t, writing, t->boosted[count], 5, leaf->boosted[count]);
        if (leaf->boosted[count] == TOKEN) return 0;
    }
    t->last_boosts = leaf->boosts = count;
    for (uint32_t i = 0; i < 16 + count; i++) {
        const uint32_t before = t->last_lengths[i];
        const uint32_t crowd = !used ? 0 : 1 + (3 * used > i) + (3 * used > 2 * i); /* The share of levels above zero. */
        t->last_lengths[i] = 0;
        if (i >= 16 || code_bit(t, writing, &t->used[i][at_most(before, 2)][crowd], writing && leaf->levels[i])) {
            leaf->levels[i] = code_level(t, writing, t->magnitude[i >= 16][before][recent], writing ? leaf->levels[i] : 0);
            used++, t->last_lengths[i] = recent = at_most(32 - __builtin_clz(leaf->levels[i]), 5);
        }
    }
    for (uint32_t i = 16 + count; i < SHARES; i++) t->last_lengths[i] = 0;
    return 1;
}

/* When reading, `node` starts as zeros. Gives 0 if the stream is malformed. */
static int code_node(TreeCoder *t, int writing, Draft *node, uint32_t depth) {
    if (!code_bit(t, writing, &t->inner[at_most(depth, 15)], node->groups != 0)) return code_leaf(t, writing, node);
    node->predictor = code_number(t, writing, t->predictor, 5, node->predictor);
    if (node->predictor == TOKEN || depth >= MAX_DEPTH) return 0;
    node->groups = code_groups(t, writing, node->predictor, node->groups);
    return node->groups != 0;
}

/* Gives the draft after this subtree. */
static Draft *write_subtree(TreeCoder *t, Draft *node, uint32_t depth) {
    code_node(t, 1, node, depth);
    Draft *next = node + 1;
    for (uint32_t i = node->groups ? child_count(node->groups) : 0; i--;) next = write_subtree(t, next, depth + 1);
    return next;
}

/* Gives the size, or -1 for lack of room. */
static long write_tree(Draft *drafts, uint8_t *out, size_t capacity) {
    TreeCoder t = {.encoder = encoder_start(out, capacity)};
    write_subtree(&t, drafts, 0);
    return encoder_finish(&t.encoder);
}

static int read_subtree(TreeCoder *t, Forest *forest, Link *link, uint32_t depth) {
    Draft draft = {0};
    if (t->next == t->end || !code_node(t, 0, &draft, depth)) return 0;
    Node *node = forest->nodes + t->next++;
    *link = link_to(forest->nodes, node) | (draft.groups ? draft.predictor : IS_LEAF | TOKEN);
    if (!draft.groups) {
        node->leaf.self = *link;
        leaf_from_draft(&node->leaf, &draft);
        return 1;
    }
    Link children[16];
    for (uint32_t i = 0, count = child_count(draft.groups); i < count; i++)
        if (!read_subtree(t, forest, children + i, depth + 1)) return 0;
    for (uint32_t value = 0; value < 16; value++, draft.groups >>= 4) node->children[value] = children[draft.groups & 15];
    return 1;
}

/* Reads an untrusted tree into `count` nodes from `first`. Gives 0 if it is malformed or has another count. */
static int read_tree(Forest *forest, uint32_t number, const uint8_t *in, size_t size, uint32_t first, uint32_t count) {
    TreeCoder t = {.decoder = decoder_start(in, size), .next = first, .end = first + count};
    return read_subtree(&t, forest, forest->roots + number, 0) && t.next == t.end;
}
