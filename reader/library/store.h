/* Keys to values: the index, with the journal's changes on top. A value lasts until the store is read again. */
#pragma once
#include "index.h"
#include "journal.h"

enum { MAX_VALUE = 4200 };

typedef struct {
    Base base;
    Pool pool;
    Pages pages;
    Index index;
    Changes changes;
    uint8_t joined[MAX_VALUE]; /* The value of a leaf that was split. */
} Store;

static inline uint64_t key_of(uint32_t inode, uint32_t item) { return (uint64_t)inode << 32 | item; }

/* The store starts as zeros, but for its host. It must be closed even if this fails. */
int tncfs_open_store(Store *store);
void tncfs_close_store(Store *store);

/* As tncfs_search_index. */
int tncfs_seek(Store *store, uint64_t *key, uint64_t last, uint64_t *location);
int tncfs_leaf(Store *store, uint64_t key, uint64_t location, Cursor *value);

/* Gives 1, or 0 and an empty value if there is no such key. A blob of inode 0 is read from either copy. */
int tncfs_get(Store *store, uint64_t key, Cursor *value);

/* Joins the pieces from `key` on. */
int tncfs_get_blob(Store *store, uint64_t key, size_t size, Pool *pool, uint8_t **blob);
