/* The root pointer: "Finding the checkpoint" in docs/formats/volume.md. */
#include "root.h"

enum { AT_EACH_END = 8, SEAL_PAGES = 2, MOST_CANDIDATES = 4 };
enum { NOT_FOUND, FOUND, FLASHED };

typedef struct {
    int is_old; /* Of format 1. */
    uint32_t physical;
    uint64_t generation;
} Candidate;

typedef struct {
    Pages *pages;
    uint32_t ring;
    int is_thorough;
    int refusal; /* It counts only if no header turns up: a flasher may have left any older volume behind. */
    uint64_t file_id; /* Of the tags that were passed, */
    uint32_t files;   /* and 0, 1 or more for how many ids they had. */
    uint32_t count;
    Candidate candidates[MOST_CANDIDATES + 1]; /* The newest first. */
    Record record; /* The last that was read. */
} Search;

/* Whether the page that was just looked at holds a record. */
static int parse(Search *search, uint32_t physical, uint32_t page) {
    const Pages *pages = search->pages;
    return tncfs_parse_record(pages->crc_table, pages->spare, pages->page_size, page, physical * pages->per_block + page, &search->record);
}

static int read_first(Search *search, uint32_t physical) {
    Pages *pages = search->pages;
    const int state = tncfs_look(pages, physical, 0);
    if (parse(search, physical, 0)) return 1;
    uint64_t id;
    if (tncfs_parse_tag(pages, &id) && (!search->files || id != search->file_id)) search->files++, search->file_id = id;
    if (state == ERASED ? !search->is_thorough : *pages->spare >= LEAF && *pages->spare <= TAG) return 0;
    return tncfs_look(pages, physical, 1) == WRITTEN && parse(search, physical, 1);
}

/* Gives 1 if the block starts with a flashed file's header. */
static int consider(Search *search, uint32_t physical) {
    const Record *record = &search->record;
    if (is_bad(search->pages, physical) || !read_first(search, physical)) return 0;
    if (record->version == VERSION && !record->flags && !record->rings) return !search->ring;
    if (record->ring != search->ring) return 0;
    const int refusal = tncfs_check_record(search->pages, record);
    if (refusal) return search->refusal = refusal, 0;
    Candidate *place = search->candidates + search->count;
    for (; place > search->candidates && place[-1].generation < record->generation; place--) *place = place[-1];
    *place = (Candidate){record->version < VERSION, physical, record->generation};
    search->count += search->count < MOST_CANDIDATES;
    return 0;
}

enum { UNSEALED, SEALED, GARBLED };

static int read_seal(Search *search, const Candidate *block) {
    Pages *pages = search->pages;
    int seal = GARBLED;
    for (uint32_t page = pages->per_block - SEAL_PAGES; page < pages->per_block; page++) {
        if (block->is_old || tncfs_look(pages, block->physical, page) == ERASED) return UNSEALED;
        if (parse(search, block->physical, page)) seal = SEALED;
    }
    return seal;
}

/* Leaves the block's last record in `search->record`, and its page in `kept`. Gives how many copies the block holds. */
static uint32_t read_last(Search *search, uint32_t physical, uint8_t *kept) {
    Pages *pages = search->pages;
    uint32_t copies = 0, last = 0;
    for (uint32_t page = 0, blank = 0; page < pages->per_block - SEAL_PAGES && blank < 2; page++) {
        blank = (page & 1 ? blank : 0) + (tncfs_look(pages, physical, page) == ERASED);
        if (!parse(search, physical, page) || search->record.ring != search->ring) continue;
        memcpy(kept, pages->spare, pages->page_size);
        copies++, last = page;
    }
    /* Not read again: unstable bits could give another answer. */
    return copies && tncfs_parse_record(pages->crc_table, kept, pages->page_size, last, 0, &search->record) ? copies : 0;
}

/* Finds the newest record among the blocks that were considered. */
static int choose(Search *search, uint8_t *kept) {
    if (search->refusal) return search->refusal;
    for (const Candidate *block = search->candidates, *end = block + search->count; block < end; block++) {
        if (block->is_old) return unsupported(search->pages->base, "the volume is of format 1; export it, or write to it once with tncfs");
        const int seal = read_seal(search, block), could_fall_back = block + 1 < end && !read_seal(search, block + 1);
        const uint32_t copies = read_last(search, block->physical, kept);
        if (could_fall_back && (copies < 2 || seal == GARBLED)) continue;
        if (!copies || seal) break;
        TRY(tncfs_check_record(search->pages, &search->record));
        return FOUND;
    }
    return NOT_FOUND;
}

/* `*physical` is where a header was found. */
static int search_chip(Search *search, uint8_t *kept, uint32_t *physical) {
    const Pages *pages = search->pages;
    uint32_t low = 0, high = pages->blocks;
    for (uint32_t good = 0; low < high && (good < AT_EACH_END || search->is_thorough); good += !is_bad(pages, low++))
        if (consider(search, *physical = low)) return FLASHED;
    for (uint32_t good = 0; low < high && good < AT_EACH_END; good += !is_bad(pages, high))
        if (consider(search, *physical = --high)) return FLASHED;
    return choose(search, kept);
}

static int take_skipped(Pages *pages, Cursor list) {
    for (uint32_t physical = 0; list.left; physical++) {
        physical += tncfs_take_var(&list, pages->blocks);
        if (list.broken || physical >= pages->blocks) return damage(pages->base, "the list of skipped erase blocks is malformed");
        TRY(tncfs_skip(pages, physical));
    }
    return 0;
}

static int find(Pages *pages, uint8_t *kept, Checkpoint *checkpoint) {
    Search search;
    uint32_t physical = 0;
    int outcome = NOT_FOUND;
    for (int is_thorough = 0; is_thorough < 2 && outcome == NOT_FOUND; is_thorough++) {
        search = (Search){.pages = pages, .is_thorough = is_thorough};
        TRY(outcome = search_chip(&search, kept, &physical));
    }
    if (outcome == FLASHED) return tncfs_follow_flashed(pages, physical, &search.record, checkpoint);
    if (outcome == NOT_FOUND) return damage(pages->base, "the root pointer is lost, or the chip holds no volume");
    const uint64_t file_id = search.file_id;
    const uint32_t files = search.files;
    TRY(take_skipped(pages, search.record.skipped));
    if (search.record.rings > 1) {
        Cursor blocks = search.record.payload;
        search = (Search){.pages = pages, .ring = 1, .is_thorough = 1};
        for (int i = 0; i < RING_BLOCKS; i++) {
            const uint32_t block = take_number(&blocks, 4);
            if (block < pages->blocks && !blocks.broken) consider(&search, tncfs_physical(pages, block));
        }
        TRY(outcome = choose(&search, kept));
        if (outcome == NOT_FOUND) return damage(pages->base, "the root pointer's second ring is lost");
    }
    TRY(tncfs_parse_checkpoint(pages, &search.record.payload, checkpoint));
    return files > 1 || (files && file_id != checkpoint->origin) ? damage(pages->base, "a flashed file has lost its header") : 0;
}

int tncfs_find_checkpoint(Pages *pages, Checkpoint *checkpoint) {
    Pool pool = {0};
    uint8_t *kept = tncfs_take(pages->base, &pool, pages->page_size);
    const int result = kept ? find(pages, kept, checkpoint) : TNCFS_ENOMEM;
    tncfs_drain(pages->base, &pool);
    return result;
}
