/* A record of the root pointer, and the checkpoint in it. */
#pragma once
#include "pages.h"

#define MAGIC "tncfs\r\n\x1A"
enum { VERSION = 2, RING_BLOCKS = 3 };

typedef struct {
    uint32_t version, flags, page_size, erase_size, ring, rings;
    uint64_t chip_size, generation;
    Cursor payload, skipped; /* These point into the page. */
} Record;

typedef struct {
    uint32_t fanout;
    uint64_t sequence, index_root, origin;
    int needs_replay;
    uint32_t journal_block, journal_offset, journal_successor;
} Checkpoint;

/* Whether the data starts with a record whose checksum goes on from `seed`, or in format 1 from `old_seed`. */
int tncfs_parse_record(const uint32_t *crc_table, const uint8_t *data, size_t size, uint32_t seed, uint32_t old_seed, Record *record);

/* Refuses a record that this reader or this chip is not made for. */
int tncfs_check_record(const Pages *pages, const Record *record);

int tncfs_parse_checkpoint(const Pages *pages, Cursor *fields, Checkpoint *checkpoint);
