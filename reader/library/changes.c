#include "changes.h"

int tncfs_add_change(Base *base, Changes *changes, uint64_t first, uint64_t last, uint64_t location) {
    if (changes->count == changes->room) {
        const size_t room = changes->room + changes->room / 2 + 64;
        Pool pool = {0};
        Change *items = room <= SIZE_MAX / sizeof(Change) ? tncfs_take(base, &pool, room * sizeof(Change)) : NULL;
        if (!items) return TNCFS_ENOMEM;
        if (changes->count) memcpy(items, changes->items, changes->count * sizeof(Change));
        tncfs_drain(base, &changes->pool);
        *changes = (Changes){items, changes->count, room, pool};
    }
    changes->items[changes->count] = (Change){first, last, location, changes->count};
    changes->count++;
    return 0;
}

/* A heap has on top its latest change, or else the one with the highest first key. */
enum { BY_KEY, BY_AGE };

static int is_above(const Change *one, const Change *other, int order) {
    return order == BY_AGE ? one->age > other->age : one->first > other->first;
}

static void push(Change *heap, size_t *count, Change item, int order) {
    size_t at = (*count)++;
    for (; at && is_above(&item, heap + (at - 1) / 2, order); at = (at - 1) / 2) heap[at] = heap[(at - 1) / 2];
    heap[at] = item;
}

/* The top ends up just behind the heap. */
static void pop(Change *heap, size_t *count, int order) {
    const Change item = heap[--*count];
    size_t at = 0;
    heap[*count] = heap[0];
    for (size_t child; (child = 2 * at + 1) < *count; at = child) {
        child += child + 1 < *count && is_above(heap + child + 1, heap + child, order);
        if (!is_above(heap + child, &item, order)) break;
        heap[at] = heap[child];
    }
    heap[at] = item;
}

/* Sweeps over the keys, with the changes that cover the current one in a heap. */
static int sweep(Base *base, Change *items, size_t count, Changes *settled) {
    size_t open = 0, next = 0;
    for (uint64_t key = 0; open || next < count;) {
        if (!open) key = items[next].first;
        while (next < count && items[next].first == key) push(items, &open, items[next++], BY_AGE);
        const uint64_t last = next < count && items[next].first <= items->last ? items[next].first - 1 : items->last;
        TRY(tncfs_add_change(base, settled, key, last, items->location));
        while (open && items->last <= last) pop(items, &open, BY_AGE);
        key = last + 1;
    }
    return 0;
}

int tncfs_settle(Base *base, Changes *changes) {
    size_t heaped = 0;
    while (heaped < changes->count) push(changes->items, &heaped, changes->items[heaped], BY_KEY);
    while (heaped) pop(changes->items, &heaped, BY_KEY);
    Changes settled = {0};
    const int result = sweep(base, changes->items, changes->count, &settled);
    tncfs_drain(base, &changes->pool);
    *changes = settled;
    return result;
}

const Change *tncfs_find_change(const Changes *changes, uint64_t key) {
    size_t low = 0;
    for (size_t high = changes->count; low < high;) {
        const size_t middle = low + (high - low) / 2;
        if (changes->items[middle].last < key) low = middle + 1;
        else high = middle;
    }
    return low < changes->count ? changes->items + low : NULL;
}
