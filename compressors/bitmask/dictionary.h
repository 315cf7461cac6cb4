/* Dictionary selection, by frequency or by mixed bit saving (MBSDS).
 *
 * Distinct words are the nodes of a graph, and an edge joins two that one mask turns into each
 * other. Edges are never listed: words that agree outside nibble k share a ring of at most 16, found
 * by hashing. So selection takes O(n log n) for n words, where comparing all pairs takes O(n^2). */
#pragma once
#include <stdlib.h>

#include "codeword.h"

typedef struct {
    uint32_t word, frequency, last_block;
    uint32_t covered; /* in the dictionary, or one mask from an entry: its edges are gone */
} bm_node;

typedef struct {
    bm_node *nodes; /* from 1; 0 marks an empty cell */
    uint32_t count;
    uint32_t *cells;
    int hash_bits;
} bm_graph;

/* Whether bytes resemble the byte one word back much more than a byte of another column: true of
 * machine code and tables, but not of text or compressed data. */
static int bm_has_words(const uint8_t *block, int length) {
    uint16_t aligned = 0, askew = 0;
    for (int i = 4; i < length; i++) {
        aligned += block[i] == block[i - 4];
        askew += block[i] == block[i - 3];
    }
    return 2 * aligned > 3 * askew + length / 16;
}

/* Makes room for `words` words. Returns 0 without memory; bm_graph_free is due either way. */
static int bm_graph_init(bm_graph *graph, size_t words) {
    for (graph->hash_bits = 4; (size_t)1 << graph->hash_bits < words + words / 4 + 1;) graph->hash_bits++;
    graph->count = 0;
    graph->nodes = malloc((words + 1) * sizeof(bm_node));
    graph->cells = calloc((size_t)1 << graph->hash_bits, sizeof(uint32_t));
    return graph->nodes && graph->cells;
}

static void bm_graph_free(bm_graph *graph) {
    free(graph->nodes);
    free(graph->cells);
}

static inline uint32_t *bm_find_cell(const bm_graph *graph, uint32_t word, uint32_t keep) {
    uint32_t at = bm_hash(word & keep, graph->hash_bits);
    while (graph->cells[at] && (graph->nodes[graph->cells[at]].word ^ word) & keep)
        at = (at + 1) & ((1u << graph->hash_bits) - 1);
    return graph->cells + at;
}

/* Whether at most one mask turns one of the words just before word i into it. */
static inline int bm_follows_neighbour(const uint32_t *words, int i) {
    int found = 0;
    for (int k = i - 16; k >= 0 && k < i; k++) {
        uint32_t differing = bm_nibble_flags(words[k] ^ words[i]);
        found |= !(differing & (differing - 1));
    }
    return found;
}

/* Counts the words that the block cannot code cheaply from its own earlier words. `number` is from 1. */
static void bm_graph_add(bm_graph *graph, const uint8_t *block, int length, uint32_t position, uint32_t number) {
    uint32_t words[BM_WORDS];
    bm_read_words(block, length / 4, position, words);
    for (int i = 0; i < length / 4; i++) {
        if (bm_follows_neighbour(words, i)) continue;
        uint32_t *cell = bm_find_cell(graph, words[i], ~0u);
        if (!*cell) graph->nodes[*cell = ++graph->count] = (bm_node){.word = words[i]};
        bm_node *node = &graph->nodes[*cell];
        node->frequency += node->last_block != number;
        node->last_block = number;
    }
}

/* Fills rings[8 * n + k] with the next node after n among those that agree outside nibble k. */
static void bm_link_neighbours(bm_graph *graph, uint32_t *rings) {
    while (graph->hash_bits > 4 && 1u << (graph->hash_bits - 2) > graph->count) graph->hash_bits--;
    for (int k = 0; k < 8; k++) {
        memset(graph->cells, 0, sizeof(uint32_t) << graph->hash_bits);
        for (uint32_t n = 1; n <= graph->count; n++) {
            uint32_t *first = bm_find_cell(graph, graph->nodes[n].word, ~(15u << 4 * k));
            rings[8 * n + k] = *first ? rings[8 * *first + k] : n;
            if (*first) rings[8 * *first + k] = n;
            else *first = n;
        }
    }
}

#define BM_EACH_NEIGHBOUR(other, n, rings) \
    for (int k = 0; rings && k < 8; k++)   \
        for (uint32_t other = rings[8 * n + k]; other != n; other = rings[8 * other + k])

/* The bits that node n would save now, above its number: the larger key is the better entry. */
static uint64_t bm_saving_key(const bm_graph *graph, const uint32_t *rings, uint32_t n, int exact, int masked) {
    const bm_node *nodes = graph->nodes;
    uint64_t saving = (uint64_t)nodes[n].frequency * (nodes[n].covered ? exact - masked : exact);
    if (!nodes[n].covered)
        BM_EACH_NEIGHBOUR(other, n, rings) saving += !nodes[other].covered * nodes[other].frequency * masked;
    return saving << 32 | (uint32_t)~n;
}

static void bm_sift_down(uint64_t *heap, size_t size, size_t at) {
    uint64_t key = heap[at];
    for (size_t child; (child = 2 * at + 1) < size; at = child) {
        child += child + 1 < size && heap[child + 1] > heap[child];
        if (heap[child] <= key) break;
        heap[at] = heap[child];
    }
    heap[at] = key;
}

/* Picks up to `room` words, best first, that each save at least `floor` bits, when a match saves
 * `exact` bits and a match through a mask `masked`. With `masked` 0 this is selection by frequency.
 * Uses up the graph. Returns the number of words, or -1 without memory. */
static int bm_select(bm_graph *graph, int exact, int masked, uint64_t floor, uint32_t *entries, int room) {
    uint64_t *heap = malloc((graph->count + 1) * sizeof(uint64_t));
    uint32_t *rings = masked ? malloc((graph->count + 1) * 8 * sizeof(uint32_t)) : NULL;
    int taken = heap && (rings || !masked) ? 0 : -1;
    size_t size = 0;
    if (!taken && rings) bm_link_neighbours(graph, rings);
    for (uint32_t n = 1; !taken && n <= graph->count; n++) {
        heap[size] = bm_saving_key(graph, rings, n, exact, masked);
        size += heap[size] >> 32 >= floor;
    }
    for (size_t at = size / 2; at--;) bm_sift_down(heap, size, at);
    /* Savings only fall, so a key is brought up to date only when it reaches the top. */
    while (size && taken < room) {
        uint32_t n = ~(uint32_t)heap[0];
        uint64_t key = bm_saving_key(graph, rings, n, exact, masked);
        int best = key == heap[0];
        if (best) {
            entries[taken++] = graph->nodes[n].word;
            if (!graph->nodes[n].covered) BM_EACH_NEIGHBOUR(other, n, rings) graph->nodes[other].covered = 1;
            graph->nodes[n].covered = 1;
        }
        heap[0] = best || key >> 32 < floor ? heap[--size] : key;
        bm_sift_down(heap, size, 0);
    }
    free(heap);
    free(rings);
    return taken;
}
