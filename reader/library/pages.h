/* The chip by the volume's addresses: skipped erase blocks, a cache of pages, nodes, and their parity. */
#pragma once
#include "base.h"

enum { LEAF = 0xA1, DELETE, END, LINK, INDEX, TABLE, COMMIT, PART, TAG };
enum { NODE_HEAD = 3, CHECKSUM = 4, MAX_NODE = 4700 };
enum { WRITTEN, ERASED, UNREADABLE };

typedef struct {
    Base *base;
    Pool *pool;
    uint32_t page_size, erase_size, per_block, blocks;
    int page_bits, erase_bits;
    uint32_t *skipped, skipped_count;
    uint32_t cache_count, *cached; /* For each place in `cache`, its page plus 1. */
    uint8_t *cache;
    uint32_t held_page; /* A page that a cut may have left unstable, as it read the first time. */
    uint8_t *held;
    uint8_t *spare; /* What tncfs_look read. */
    uint32_t crc_table[256];
    uint8_t node[MAX_NODE];
} Pages;

int tncfs_is_geometry(const struct tncfs_geometry *geometry);
int tncfs_open_pages(Pages *pages, Base *base, Pool *pool);

void tncfs_make_crc_table(uint32_t *table);
uint32_t tncfs_crc(const uint32_t *table, uint32_t seed, const uint8_t *data, size_t size);

/* Whether the data ends in its own checksum. */
static inline int is_sealed(const uint32_t *table, uint32_t seed, const uint8_t *data, size_t size) {
    return tncfs_crc(table, seed, data, size - CHECKSUM) == take_number(&(Cursor){data + size - CHECKSUM, CHECKSUM, 0}, CHECKSUM);
}

static inline int is_all(const uint8_t *data, size_t size, uint8_t byte) { return *data == byte && !memcmp(data, data + 1, size - 1); }
static inline int is_bad(const Pages *pages, uint32_t physical) { return pages->base->host.is_bad(pages->base->host.context, physical); }

/* Adds to the skipped blocks, in rising order. */
int tncfs_skip(Pages *pages, uint32_t physical);
uint32_t tncfs_physical(const Pages *pages, uint32_t block);

/* Reads a page of a physical block into `spare`, and says how it was. An unreadable one is left as 0xFF. */
int tncfs_look(Pages *pages, uint32_t physical, uint32_t page);

/* The kind of the node that starts these bytes, which lie at `address`. 0 unless it is whole. */
int tncfs_parse_node(const Pages *pages, const uint8_t *data, size_t size, uint64_t address, Cursor *body);

/* Gives the node's kind. Its body lasts until the next one is read. */
int tncfs_node(Pages *pages, uint64_t location, int has_parity, Cursor *body);
