#include "store.h"

#include "root.h"

#define REST (1ull << 63)
#define SECOND_COPY (1ull << 31)
enum { LOST = 1 };

int tncfs_open_store(Store *store) {
    Checkpoint checkpoint;
    TRY(tncfs_open_pages(&store->pages, &store->base, &store->pool));
    TRY(tncfs_find_checkpoint(&store->pages, &checkpoint));
    if (checkpoint.needs_replay) TRY(tncfs_replay(&store->pages, &checkpoint, &store->changes));
    return tncfs_open_index(&store->index, &store->pages, &checkpoint);
}

void tncfs_close_store(Store *store) {
    tncfs_drain(&store->base, &store->changes.pool);
    tncfs_drain(&store->base, &store->pool);
}

int tncfs_seek(Store *store, uint64_t *key, uint64_t last, uint64_t *location) {
    for (;;) {
        const Change *change = tncfs_find_change(&store->changes, *key);
        if (!change || change->first > last) return tncfs_search_index(&store->index, key, last, location);
        if (*key < change->first) {
            const int found = tncfs_search_index(&store->index, key, change->first - 1, location);
            if (found) return found;
        }
        if (change->location) return *key = change->first, *location = change->location, 1;
        if (change->last >= last) return 0;
        *key = change->last + 1;
    }
}

/* Gives the node's kind. */
static int read_leaf(Store *store, uint64_t key, uint64_t location, uint64_t *sequence, Cursor *value) {
    if (location == LOST) return damage(&store->base, "this data was lost with a destroyed page");
    const int kind = tncfs_node(&store->pages, location, (key & ~REST) < SECOND_COPY, value);
    TRY(kind);
    const uint64_t own = take_key(value);
    *sequence = take_var64(value);
    if ((kind != LEAF && kind != PART) || value->broken || own != key || value->left > MAX_VALUE + (kind == PART ? 2u : 0))
        return damage(&store->base, "a leaf does not match its key");
    return kind;
}

int tncfs_leaf(Store *store, uint64_t key, uint64_t location, Cursor *value) {
    uint64_t sequence, rest_sequence = 0;
    int result = read_leaf(store, key, location, &sequence, value);
    if (result != PART) return result < 0 ? result : 0;
    if (value->left < 2) return damage(&store->base, "a split leaf is malformed");
    const size_t size = value->left - 2, rest_size = value->at[size] | value->at[size + 1] << 8;
    memcpy(store->joined, value->at, size);
    key |= REST;
    TRY(result = tncfs_seek(store, &key, key, &location));
    if (result) TRY(result = read_leaf(store, key, location, &rest_sequence, value));
    if (result != LEAF || rest_sequence != sequence || value->left != rest_size || size + rest_size > MAX_VALUE)
        return damage(&store->base, "a split leaf has lost its rest");
    memcpy(store->joined + size, value->at, value->left);
    *value = (Cursor){store->joined, size + value->left, 0};
    return 0;
}

static int get(Store *store, uint64_t key, Cursor *value) {
    uint64_t location;
    const int found = tncfs_seek(store, &key, key, &location);
    *value = (Cursor){store->joined, 0, 0};
    if (found > 0) TRY(tncfs_leaf(store, key, location, value));
    return found;
}

int tncfs_get(Store *store, uint64_t key, Cursor *value) {
    const int found = get(store, key, value);
    if (found > 0 || key >= SECOND_COPY) return found;
    const int second = get(store, key + SECOND_COPY, value);
    return second > 0 ? second : found;
}

int tncfs_get_blob(Store *store, uint64_t key, size_t size, Pool *pool, uint8_t **blob) {
    if (!(*blob = tncfs_take(&store->base, pool, size))) return TNCFS_ENOMEM;
    for (size_t done = 0; done < size; done += TNCFS_BLOCK) {
        Cursor piece;
        TRY(tncfs_get(store, key++, &piece));
        if (piece.left != (size - done < TNCFS_BLOCK ? size - done : TNCFS_BLOCK))
            return damage(&store->base, "a piece of a model or of extended attributes is missing");
        memcpy(*blob + done, piece.at, piece.left);
    }
    return 0;
}
