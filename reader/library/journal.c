/* Replay: "Journal" in docs/formats/volume.md. Each page is read once, since unstable bits give two answers. */
#include "journal.h"

enum { MOST_PAGES = 512 };

typedef struct {
    Pages *pages;
    Changes *changes;
    size_t whole; /* How many of the changes are of whole groups. */
    uint64_t sequence; /* Of the last whole group. */
    uint32_t block, successor;
    uint8_t states[MOST_PAGES];
    uint8_t data[]; /* The erase block. */
} Replay;

typedef struct {
    int kind; /* 0 for a node that is broken, or has no place in a journal. */
    uint32_t size;
    uint64_t sequence, first, last; /* Of a link: where the nodes before it end, and the next successor. */
    uint32_t page_crc;
} Entry;

static int broken(const Replay *replay) { return damage(replay->pages->base, "the journal is damaged"); }

static uint64_t address_of(const Replay *replay, uint32_t offset) { return (uint64_t)replay->block << replay->pages->erase_bits | offset; }

static void load_block(Replay *replay, uint32_t block, uint32_t first_page) {
    Pages *pages = replay->pages;
    replay->block = block;
    memset(replay->states, WRITTEN, first_page);
    for (uint32_t page = first_page; page < pages->per_block; page++) {
        replay->states[page] = tncfs_look(pages, tncfs_physical(pages, block), page);
        memcpy(replay->data + (page << pages->page_bits), pages->spare, pages->page_size);
    }
}

static Entry parse(const Pages *pages, const uint8_t *data, size_t size, uint64_t address) {
    Cursor body = {0};
    Entry entry = {.kind = tncfs_parse_node(pages, data, size, address, &body)};
    entry.size = body.left + NODE_HEAD + CHECKSUM;
    if (entry.kind == LEAF || entry.kind == PART) entry.first = entry.last = take_key(&body);
    entry.sequence = take_var64(&body);
    switch (entry.kind) {
    case LEAF:
    case PART: break;
    case DELETE:
        entry.first = take_key(&body);
        if (__builtin_add_overflow(entry.first, take_var64(&body), &entry.last)) entry.last = UINT64_MAX;
        break;
    case END: take_var64(&body), entry.page_crc = take_number(&body, 4); break;
    case LINK: entry.first = take_var64(&body), entry.last = tncfs_take_var(&body, pages->blocks); break;
    default: body.broken = 1;
    }
    if (body.broken) entry.kind = 0;
    return entry;
}

static Entry entry_at(const Replay *replay, uint32_t offset) {
    return parse(replay->pages, replay->data + offset, replay->pages->erase_size - offset, address_of(replay, offset));
}

/* Takes the block's nodes from `*offset` on. Gives 1 and `*link` if they leave the block, or 0 at the break. */
static int take_nodes(Replay *replay, uint32_t *offset, Entry *link) {
    const Pages *pages = replay->pages;
    for (;;) {
        const Entry entry = entry_at(replay, *offset);
        if (!entry.kind || (entry.kind != LINK && entry.sequence != replay->sequence + 1)) return 0;
        if (entry.kind == LINK && *offset) return *link = entry, 1;
        if (entry.kind != LINK && entry.kind != END) {
            const uint64_t location = entry.kind == DELETE ? 0 : address_of(replay, *offset) << 16 | entry.size;
            TRY(tncfs_add_change(pages->base, replay->changes, entry.first, entry.last, location));
        }
        *offset += entry.size;
        if (entry.kind != END) continue;
        replay->sequence++, replay->whole = replay->changes->count;
        if (*offset & (pages->page_size - 1) && replay->data[*offset] == 0xFF) *offset = (*offset | (pages->page_size - 1)) + 1;
    }
}

/* The number of pages up to the last one that a writer has programmed. */
static uint32_t count_programmed(const Replay *replay, uint32_t first_page) {
    const Pages *pages = replay->pages;
    for (uint32_t page = pages->per_block; page-- > first_page;) {
        const uint8_t *state = replay->states + page;
        const int is_noise = *state == UNREADABLE || is_all(replay->data + (page << pages->page_bits), pages->page_size, 0);
        if (*state != ERASED && !(is_noise && page >= 2 && state[-1] == ERASED && state[-2] == ERASED)) return page + 1;
    }
    return 0;
}

/* Whether more than a cut in `last_page` has happened to the block after the break. */
static int goes_on_here(const Replay *replay, uint32_t offset, uint32_t last_page) {
    const Pages *pages = replay->pages;
    const uint32_t last = last_page << pages->page_bits;
    for (uint32_t page = offset >> pages->page_bits; page < last_page; page++)
        if (replay->states[page] == UNREADABLE) return 1;
    if (offset < last) {
        const uint8_t *head = replay->data + offset;
        const uint32_t size = head[1] | head[2] << 8;
        if (*head < LEAF || *head > TAG || (offset + NODE_HEAD <= last && (size > MAX_NODE || offset + size <= last))) return 1;
    }
    for (; offset < last + pages->page_size; offset++) {
        if (replay->data[offset] != END) continue;
        const Entry entry = entry_at(replay, offset);
        const uint32_t before = offset & (pages->page_size - 1);
        if (entry.kind && entry.page_crc == tncfs_crc(pages->crc_table, 0, replay->data + offset - before, before)) return 1;
    }
    return 0;
}

/* Whether the journal reached the successor, although no link led there. */
static int goes_on_later(const Replay *replay) {
    Pages *pages = replay->pages;
    if (replay->successor == pages->blocks) return 0;
    tncfs_look(pages, tncfs_physical(pages, replay->successor), 0);
    const Entry entry = parse(pages, pages->spare, pages->page_size, (uint64_t)replay->successor << pages->erase_bits);
    return entry.kind == LINK && entry.sequence > replay->sequence;
}

static int hold(Replay *replay, uint32_t page) {
    Pages *pages = replay->pages;
    if (!pages->held && !(pages->held = tncfs_take(pages->base, pages->pool, pages->page_size))) return TNCFS_ENOMEM;
    pages->held_page = replay->block * pages->per_block + page;
    memcpy(pages->held, replay->data + (page << pages->page_bits), pages->page_size);
    return 0;
}

static int run(Replay *replay, uint32_t block, uint32_t offset) {
    Pages *pages = replay->pages;
    const uint32_t physical = tncfs_physical(pages, block);
    if (offset && tncfs_look(pages, physical, 0) == ERASED && tncfs_look(pages, physical, (offset >> pages->page_bits) - 1) == ERASED)
        return broken(replay);
    /* A circle shows by coming back to the block that was reached after 1, 2, 4, ... steps. */
    for (uint32_t steps = 1, landmark = block;; steps++) {
        const uint32_t first_page = offset >> pages->page_bits;
        Entry link;
        load_block(replay, block, first_page);
        const int leaves = take_nodes(replay, &offset, &link);
        TRY(leaves);
        const uint32_t programmed = count_programmed(replay, first_page);
        if (programmed && replay->states[programmed - 1] == WRITTEN) TRY(hold(replay, programmed - 1));
        if (!leaves) return (programmed && goes_on_here(replay, offset, programmed - 1)) || goes_on_later(replay) ? broken(replay) : 0;
        block = replay->successor, offset = 0, replay->successor = link.last;
        if (block == pages->blocks || block == landmark) return broken(replay);
        if (!(steps & (steps - 1))) landmark = block;
    }
}

int tncfs_replay(Pages *pages, const Checkpoint *checkpoint, Changes *changes) {
    Pool pool = {0};
    Replay *replay = tncfs_take(pages->base, &pool, sizeof *replay + pages->erase_size);
    if (!replay) return TNCFS_ENOMEM;
    *replay = (Replay){.pages = pages, .changes = changes, .sequence = checkpoint->sequence, .successor = checkpoint->journal_successor};
    const int error = run(replay, checkpoint->journal_block, checkpoint->journal_offset);
    changes->count = replay->whole;
    tncfs_drain(pages->base, &pool);
    return error ? error : tncfs_settle(pages->base, changes);
}
