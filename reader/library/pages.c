#include "pages.h"

enum { LEAST_CACHED = 4, PARITY_MASK = 0x55 };

static int is_power(uint32_t size, uint32_t least, uint32_t most) { return size >= least && size <= most && !(size & (size - 1)); }

int tncfs_is_geometry(const struct tncfs_geometry *geometry) {
    return is_power(geometry->page_size, 512, 16 << 10) && is_power(geometry->erase_size, 16 << 10, 4 << 20) &&
           is_power(geometry->erase_size, 16 * geometry->page_size, 512 * geometry->page_size) && geometry->erase_blocks &&
           (uint64_t)geometry->erase_blocks * geometry->erase_size <= 64ull << 30;
}

int tncfs_open_pages(Pages *pages, Base *base, Pool *pool) {
    const struct tncfs_geometry *chip = &base->host.geometry;
    if (!tncfs_is_geometry(chip)) return unsupported(base, "no volume fits a chip of this geometry");
    pages->base = base, pages->pool = pool;
    pages->page_size = chip->page_size, pages->erase_size = chip->erase_size, pages->blocks = chip->erase_blocks;
    pages->page_bits = __builtin_ctz(chip->page_size), pages->erase_bits = __builtin_ctz(chip->erase_size);
    pages->per_block = chip->erase_size >> pages->page_bits;
    pages->cache_count = LEAST_CACHED;
    while (pages->cache_count <= base->host.cache_size >> pages->page_bits >> 1 && pages->cache_count < 1 << 16) pages->cache_count *= 2;
    pages->cache = tncfs_take(base, pool, (size_t)pages->cache_count << pages->page_bits);
    pages->cached = tncfs_take(base, pool, pages->cache_count * sizeof *pages->cached);
    pages->spare = tncfs_take(base, pool, pages->page_size);
    if (!pages->cache || !pages->cached || !pages->spare) return TNCFS_ENOMEM;
    memset(pages->cached, 0, pages->cache_count * sizeof *pages->cached);
    tncfs_make_crc_table(pages->crc_table);
    return 0;
}

void tncfs_make_crc_table(uint32_t *table) {
    for (uint32_t byte = 0; byte < 256; byte++) {
        uint32_t crc = byte;
        for (int bit = 0; bit < 8; bit++) crc = crc >> 1 ^ (crc & 1 ? 0x82F63B78 : 0);
        table[byte] = crc;
    }
}

uint32_t tncfs_crc(const uint32_t *table, uint32_t seed, const uint8_t *data, size_t size) {
    uint32_t crc = ~seed;
    for (const uint8_t *end = data + size; data < end; data++) crc = crc >> 8 ^ table[(uint8_t)(crc ^ *data)];
    return ~crc;
}

int tncfs_skip(Pages *pages, uint32_t physical) {
    const uint32_t count = pages->skipped_count;
    if (!(count & (count + 1))) { /* It is full at 0, 1, 3, 7, ... */
        uint32_t *more = tncfs_take(pages->base, pages->pool, (2 * count + 1) * sizeof *more);
        if (!more) return TNCFS_ENOMEM;
        if (count) memcpy(more, pages->skipped, count * sizeof *more);
        pages->skipped = more;
    }
    pages->skipped[pages->skipped_count++] = physical;
    return 0;
}

uint32_t tncfs_physical(const Pages *pages, uint32_t block) {
    const uint32_t others = pages->blocks - pages->skipped_count;
    if (block >= others) return pages->skipped[block - others];
    for (uint32_t i = 0; i < pages->skipped_count && pages->skipped[i] <= block; i++) block++;
    return block;
}

static int read_page(const Pages *pages, uint32_t physical, uint32_t page, uint8_t *data) {
    const struct tncfs_host *host = &pages->base->host;
    return !host->read_page(host->context, physical * pages->per_block + page, data);
}

int tncfs_look(Pages *pages, uint32_t physical, uint32_t page) {
    if (!read_page(pages, physical, page, pages->spare)) return memset(pages->spare, 0xFF, pages->page_size), UNREADABLE;
    return is_all(pages->spare, pages->page_size, 0xFF) ? ERASED : WRITTEN;
}

/* NULL if it is unreadable. */
static const uint8_t *cached_page(Pages *pages, uint32_t page) {
    if (pages->held && page == pages->held_page) return pages->held;
    const uint32_t place = page & (pages->cache_count - 1), block = page >> (pages->erase_bits - pages->page_bits);
    uint8_t *data = pages->cache + ((size_t)place << pages->page_bits);
    if (pages->cached[place] != page + 1)
        pages->cached[place] = read_page(pages, tncfs_physical(pages, block), page & (pages->per_block - 1), data) ? page + 1 : 0;
    return pages->cached[place] ? data : NULL;
}

int tncfs_parse_node(const Pages *pages, const uint8_t *data, size_t size, uint64_t address, Cursor *body) {
    Cursor head = {data, size, 0};
    const uint32_t kind = take_number(&head, 1), own = take_number(&head, 2);
    if (kind < LEAF || kind > TAG || own < NODE_HEAD + CHECKSUM || own > MAX_NODE || own > size ||
        !is_sealed(pages->crc_table, (uint32_t)address, data, own))
        return 0;
    *body = (Cursor){head.at, own - NODE_HEAD - CHECKSUM, 0};
    return kind;
}

/* A node that is being put together in `pages->node`. */
typedef struct {
    uint64_t address;
    uint32_t size, first, last; /* Its pages. */
    Cursor *body;
} Wanted;

/* The bytes of a node that lie in one of its pages. */
typedef struct {
    uint8_t *data;
    uint32_t start, size;
} Piece;

static Piece piece_in(Pages *pages, const Wanted *node, uint32_t page) {
    const uint32_t start = node->address & (pages->page_size - 1);
    const uint32_t from = page == node->first ? start : 0, done = ((page - node->first) << pages->page_bits) + from - start;
    return (Piece){pages->node + done, from, page == node->last ? node->size - done : pages->page_size - from};
}

static int kind_if_whole(const Pages *pages, const Wanted *node) {
    const int kind = tncfs_parse_node(pages, pages->node, node->size, node->address, node->body);
    return kind && node->body->left + NODE_HEAD + CHECKSUM == node->size ? kind : 0;
}

/* Gives 0 if a page other than `lost` is unreadable. */
static int gather(Pages *pages, const Wanted *node, uint32_t lost) {
    for (uint32_t page = node->first; page <= node->last; page++) {
        if (page == lost) continue;
        const Piece piece = piece_in(pages, node, page);
        const uint8_t *data = cached_page(pages, page);
        if (!data) return 0;
        memcpy(piece.data, data + piece.start, piece.size);
    }
    return 1;
}

/* Takes `begin` to start a run, and tries each page after the lost one as a run's end. Gives the node's kind or 0,
 * or if a page before the lost one is unreadable too, minus the number of pages up to that one. */
static int rebuild(Pages *pages, const Wanted *node, uint32_t begin, uint32_t lost) {
    const Piece piece = piece_in(pages, node, lost);
    memset(piece.data, 0, piece.size);
    for (uint32_t page = begin; page <= (lost | (pages->per_block - 1)); page++) {
        if (page == lost) continue;
        const uint8_t *data = cached_page(pages, page);
        if (!data) return page < lost ? -(int)(page - begin + 1) : 0;
        for (uint32_t i = 0; i < piece.size; i++) piece.data[i] ^= data[piece.start + i];
        for (int turn = 0, kind; turn < 2 && page > lost; turn++) {
            if ((kind = kind_if_whole(pages, node))) return kind;
            for (uint32_t i = 0; i < piece.size; i++) piece.data[i] ^= PARITY_MASK;
        }
    }
    return 0;
}

/* Whole runs cancel out but for their masks, so the block's start will do unless an earlier run has lost a page too. */
static int heal(Pages *pages, const Wanted *node) {
    for (uint32_t lost = node->first; lost <= node->last; lost++) {
        const uint32_t start = lost & -pages->per_block;
        if (!gather(pages, node, lost)) continue;
        for (uint32_t begin = start; begin <= lost;) {
            const int kind = rebuild(pages, node, begin, lost);
            if (kind > 0) return kind;
            if (!kind && begin == start) break;
            begin += kind ? -kind : 1;
        }
    }
    return 0;
}

int tncfs_node(Pages *pages, uint64_t location, int has_parity, Cursor *body) {
    const uint64_t address = location >> 16;
    const uint32_t size = location & 0xFFFF;
    if (address >> pages->erase_bits >= pages->blocks || size < NODE_HEAD + CHECKSUM || size > MAX_NODE ||
        (address & (pages->erase_size - 1)) + size > pages->erase_size)
        return damage(pages->base, "a node's location is impossible");
    const Wanted node = {address, size, address >> pages->page_bits, (address + size - 1) >> pages->page_bits, body};
    const int is_readable = gather(pages, &node, UINT32_MAX);
    int kind = is_readable ? kind_if_whole(pages, &node) : 0;
    if (!kind && has_parity) kind = heal(pages, &node);
    return kind ? kind : damage(pages->base, is_readable ? "a node's checksum is wrong" : "a page is unreadable");
}
