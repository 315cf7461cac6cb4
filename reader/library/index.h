/* The B+ tree of the last commit, with the nodes that were used last kept decoded. */
#pragma once
#include "record.h"

typedef struct {
    uint64_t key, location;
} Branch;

typedef struct {
    uint64_t location; /* 0 in an unused one. */
    uint32_t turn;
    uint16_t level, count;
    Branch *branches;
} IndexNode;

typedef struct {
    Pages *pages;
    uint64_t root;
    uint32_t fanout, turn, node_count;
    IndexNode *nodes;
} Index;

int tncfs_open_index(Index *index, Pages *pages, const Checkpoint *checkpoint);

/* Gives 1 and moves `*key` to the first key up to `last`, or gives 0. After damage, `*key` is the last that it hides. */
int tncfs_search_index(Index *index, uint64_t *key, uint64_t last, uint64_t *location);
