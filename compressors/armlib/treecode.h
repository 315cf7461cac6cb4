/* How a tree is stored: its nodes in preorder, as bits under adaptive probabilities.
 * The same functions write and read, so the two cannot drift apart.
 */
#pragma once
#include "forest.h"

enum { MAGNITUDES = 13 }; /* Bit lengths of a level. */

/* Chances are how likely a 1 is, less a half, so that they start as zeros. */
typedef struct { int16_t chance; uint16_t seen; } Bit;

typedef struct {
    int writing;
    Encoder encoder;
    Decoder decoder;
    uint32_t next, end; /* When reading: the nodes of the forest that are left for this tree. */
    Draft last; /* The leaf before this one: neighbours are alike. */
    Bit inner[16], predictor[PREDICTORS], regroup[PREDICTORS][16][2], fresh[16][16], group[16][16];
    Bit more[BOOSTS][BOOSTS + 1], boosted[BOOSTS][PREDICTORS];
    Bit used[SHARES][3][4], magnitude[2][6][6][MAGNITUDES], second[MAGNITUDES];
} TreeCoder;

INLINE uint32_t at_most(uint32_t value, uint32_t limit) { return value < limit ? value : limit; }

INLINE uint32_t code_fixed(TreeCoder *t, uint32_t one, uint32_t bit) {
    if (!t->writing) bit = t->decoder.code < (t->decoder.range >> PROBABILITY_BITS) * one;
    uint32_t start = bit ? 0 : one, width = bit ? one : (1 << PROBABILITY_BITS) - one;
    if (t->writing) encoder_put(&t->encoder, start, width);
    else decoder_take(&t->decoder, start, width);
    return bit;
}

INLINE uint32_t code_bit(TreeCoder *t, Bit *state, uint32_t bit) {
    bit = code_fixed(t, 16384 + state->chance, bit);
    state->chance += ((bit ? 16256 : -16256) - state->chance) >> bit_length(state->seen + 1);
    state->seen += state->seen < 63;
    return bit;
}

static uint32_t code_number(TreeCoder *t, Bit *states, int bits, uint32_t number) {
    uint32_t path = 1;
    for (int i = bits; i--;) path = 2 * path + code_bit(t, &states[path], number >> i & 1);
    return path - (1u << bits);
}

/* Children are numbered in the order of their first value. Gives 0 if the stream is malformed. */
static uint64_t code_groups(TreeCoder *t, uint32_t predictor, uint64_t given) {
    uint64_t groups = 0;
    for (uint32_t value = 1, count = 1, group = 0; value < 16; value++) {
        uint32_t wanted = group_of(given, value);
        if (code_bit(t, &t->regroup[predictor][value][group != 0], wanted != group)) {
            if (count == 1 || code_bit(t, &t->fresh[count][value], wanted == count)) group = count++;
            else if (count == 2) group ^= 1;
            else group = code_number(t, t->group[group], bit_length(count - 1), wanted);
        }
        if (group >= count) return 0;
        groups |= (uint64_t)group << 4 * value;
    }
    return groups;
}

/* A level above zero: its bit length in unary, then the bits below its top one. */
INLINE uint32_t code_level(TreeCoder *t, Bit *lengths, uint32_t level) {
    uint32_t length = 1, result = 1;
    while (length < MAGNITUDES - 1 && code_bit(t, &lengths[length], bit_length(level) > length)) length++;
    for (uint32_t i = length - 1; i--;) {
        uint32_t bit = level >> i & 1;
        result = 2 * result + (result == 1 ? code_bit(t, &t->second[length], bit) : code_fixed(t, 16384, bit));
    }
    return result;
}

static int code_leaf(TreeCoder *t, Draft *leaf) {
    uint32_t count = 0, used = 0, recent = 0;
    for (; count < BOOSTS && code_bit(t, &t->more[count][t->last.boosts], count < leaf->boosts); count++) {
        leaf->boosted[count] = code_number(t, t->boosted[count], 5, leaf->boosted[count]);
        if (leaf->boosted[count] == TOKEN) return 0;
    }
    leaf->boosts = count;
    for (uint32_t i = 0; i < 16 + count; i++) {
        uint32_t before = at_most(bit_length(t->last.levels[i]), 5), level = leaf->levels[i];
        uint32_t crowd = i ? (3 * used + i - 1) / i : 0; /* 0 to 3: the share of levels above zero */
        if (i >= 16 || code_bit(t, &t->used[i][at_most(before, 2)][crowd], level != 0)) {
            level = code_level(t, t->magnitude[i >= 16][before][recent], level);
            used++, recent = at_most(bit_length(level), 5);
        }
        leaf->levels[i] = level;
    }
    t->last = *leaf;
    return 1;
}

/* When reading, `node` starts as zeros. Gives 0 if the stream is malformed. */
static int code_node(TreeCoder *t, Draft *node, uint32_t depth) {
    if (!code_bit(t, &t->inner[at_most(depth, 15)], node->groups != 0)) return code_leaf(t, node);
    node->predictor = code_number(t, t->predictor, 5, node->predictor);
    if (node->predictor == TOKEN || depth >= MAX_DEPTH) return 0;
    node->groups = code_groups(t, node->predictor, node->groups);
    return node->groups != 0;
}

/* Gives the draft after this subtree. */
static Draft *write_subtree(TreeCoder *t, Draft *node, uint32_t depth) {
    code_node(t, node, depth);
    Draft *next = node + 1;
    for (uint32_t i = node->groups ? child_count(node->groups) : 0; i--;) next = write_subtree(t, next, depth + 1);
    return next;
}

/* Gives the size, or -1 for lack of room. */
static long write_tree(Draft *drafts, uint8_t *out, size_t capacity) {
    TreeCoder t = {.writing = 1, .encoder = encoder_start(out, capacity)};
    write_subtree(&t, drafts, 0);
    return encoder_finish(&t.encoder);
}

static int read_subtree(TreeCoder *t, Forest *forest, Link *link, uint32_t depth) {
    Draft draft = {0};
    if (t->next == t->end || !code_node(t, &draft, depth)) return 0;
    Node *node = forest->nodes + t->next;
    *link = t->next++ * NODE_SIZE | (draft.groups ? draft.predictor : IS_LEAF | TOKEN);
    if (!draft.groups) {
        node->leaf.self = *link;
        leaf_from_draft(&node->leaf, &draft);
        return 1;
    }
    Link children[16];
    for (uint32_t i = 0, count = child_count(draft.groups); i < count; i++)
        if (!read_subtree(t, forest, children + i, depth + 1)) return 0;
    for (uint32_t value = 0; value < 16; value++) node->children[value] = children[group_of(draft.groups, value)];
    return 1;
}

/* Reads an untrusted tree into `count` nodes from `first`. Gives 0 if it is malformed or has another count. */
static int read_tree(Forest *forest, uint32_t number, const uint8_t *in, size_t size, uint32_t first, uint32_t count) {
    TreeCoder t = {.decoder = decoder_start(in, size), .next = first, .end = first + count};
    return read_subtree(&t, forest, forest->roots + number, 0) && t.next == t.end;
}
