#include "index.h"

enum { MAX_LEVEL = 48, ANY_LEVEL = -1, LEAST_NODES = 8, MOST_NODES = 64 };

int tncfs_open_index(Index *index, Pages *pages, const Checkpoint *checkpoint) {
    const size_t node_size = checkpoint->fanout * sizeof(Branch);
    uint32_t count = LEAST_NODES;
    while (count < MOST_NODES && count * node_size < pages->base->host.cache_size / 8) count *= 2;
    *index = (Index){pages, checkpoint->index_root, checkpoint->fanout, 0, count, tncfs_take(pages->base, pages->pool, count * sizeof(IndexNode))};
    Branch *branches = tncfs_take(pages->base, pages->pool, count * node_size);
    if (!index->nodes || !branches) return TNCFS_ENOMEM;
    for (uint32_t i = 0; i < count; i++) index->nodes[i] = (IndexNode){.branches = branches + i * index->fanout};
    return 0;
}

static int decode_node(IndexNode *node, Cursor *body, uint32_t fanout) {
    uint64_t key = 0, end = 0;
    node->level = take_number(body, 1);
    for (node->count = 0; body->left && node->count < fanout; node->count++) {
        const uint64_t before = key, step = take_var64(body);
        if (step & 1 && step >> 33) return 0;
        key = step & 1 ? ((key >> 32) + (step >> 1)) << 32 | take_var32(body) : key + (step >> 1);
        const uint64_t address = end + unfold(take_var64(body)), size = tncfs_take_var(body, UINT16_MAX);
        if ((node->count && key <= before) || address >> 48 || !size) return 0;
        node->branches[node->count] = (Branch){key, address << 16 | size};
        end = address + size;
    }
    return node->count && node->level <= MAX_LEVEL && !body->left && !body->broken;
}

static int find_node(Index *index, uint64_t location, int level, const IndexNode **found) {
    IndexNode *node = index->nodes, *oldest = node, *const end = node + index->node_count;
    for (; node < end && node->location != location; node++)
        if (index->turn - node->turn > index->turn - oldest->turn) oldest = node;
    if (node == end) {
        Cursor body;
        const int kind = tncfs_node(index->pages, location, 1, &body);
        TRY(kind);
        node = oldest, node->location = 0;
        if (kind != INDEX || !decode_node(node, &body, index->fanout)) return damage(index->pages->base, "an index node is malformed");
        node->location = location;
    }
    node->turn = ++index->turn, *found = node;
    return level == ANY_LEVEL || level == node->level ? 0 : damage(index->pages->base, "an index node is at the wrong level");
}

/* How many of the node's keys are at most `key`. */
static uint32_t count_up_to(const IndexNode *node, uint64_t key) {
    uint32_t low = 0;
    for (uint32_t high = node->count; low < high;) {
        const uint32_t middle = (low + high) / 2;
        if (node->branches[middle].key <= key) low = middle + 1;
        else high = middle;
    }
    return low;
}

int tncfs_search_index(Index *index, uint64_t *key, uint64_t last, uint64_t *location) {
    while (index->root) {
        uint64_t least = 0, most = UINT64_MAX; /* The keys that belong under the node. */
        const IndexNode *node = NULL;
        int error = find_node(index, index->root, ANY_LEVEL, &node);
        for (; !error; error = find_node(index, *location, node->level - 1, &node)) {
            /* This also keeps a listing from passing one node again and again. */
            if (node->branches[node->count - 1].key > most || node->branches[node->count - 1].key < least) {
                error = damage(index->pages->base, "the index is out of order");
                break;
            }
            if (node->branches[0].key > last) return 0;
            const uint32_t count = count_up_to(node, *key), at = count - (count > 0);
            if (node->level) {
                if (at + 1 < node->count) most = node->branches[at + 1].key - 1;
                least = node->branches[at].key, *location = node->branches[at].location;
                continue;
            }
            const Branch *next = node->branches + at + (node->branches[at].key < *key);
            if (next == node->branches + node->count) break;
            if (next->key > last) return 0;
            return *key = next->key, *location = next->location, 1;
        }
        if (error) return *key = most < last ? most : last, error;
        if (most >= last) break;
        *key = most + 1;
    }
    return 0;
}
