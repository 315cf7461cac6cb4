/* What the journal did to the index: ranges of keys, each deleted or, if it is one key, given a location. */
#pragma once
#include "base.h"

typedef struct {
    uint64_t first, last;
    uint64_t location; /* 0 for a deletion. */
    size_t age;        /* Its place in the journal. */
} Change;

typedef struct {
    Change *items;
    size_t count, room;
    Pool pool;
} Changes;

int tncfs_add_change(Base *base, Changes *changes, uint64_t first, uint64_t last, uint64_t location);

/* Leaves what no later change covers, sorted and without overlaps. */
int tncfs_settle(Base *base, Changes *changes);

/* The first settled change that ends at `key` or later, or NULL. */
const Change *tncfs_find_change(const Changes *changes, uint64_t key);
