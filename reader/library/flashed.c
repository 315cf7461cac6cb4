/* Works out which erase blocks a flasher skipped: "A flashed file" in docs/formats/volume.md. */
#include "root.h"

enum { MOST_UNTAGGED = 256 };
enum { BAD_AND_OLDER, BAD_AND_BLANK, BAD, BLANK, OTHER, SUSPICIONS };

uint32_t tncfs_parse_tag(const Pages *pages, uint64_t *id) {
    /* The number gives the address that the checksum goes on from, so it is read first. */
    Cursor body = {pages->spare + NODE_HEAD, pages->page_size - NODE_HEAD, 0};
    if (*pages->spare != TAG) return 0;
    *id = take_var64(&body);
    const uint64_t number = take_var32(&body);
    return tncfs_parse_node(pages, pages->spare, pages->page_size, number << pages->erase_bits, &body) ? number : 0;
}

/* The block's number in the file, or 0. */
static uint32_t read_tag(Pages *pages, uint32_t physical, uint64_t id) {
    uint64_t own = 0;
    tncfs_look(pages, physical, 0);
    const uint32_t number = tncfs_parse_tag(pages, &own);
    return own == id ? number : 0;
}

/* Whether the page that was just looked at starts with a record or a node. A damaged tag is no sign of that. */
static int is_used(const Pages *pages) {
    const uint8_t *start = pages->spare;
    uint64_t id;
    if (*start == TAG) return tncfs_parse_tag(pages, &id) != 0;
    const uint32_t size = start[1] | start[2] << 8;
    return !memcmp(start, MAGIC, sizeof MAGIC - 1) || (*start >= LEAF && *start < TAG && size >= NODE_HEAD + CHECKSUM && size <= MAX_NODE);
}

/* Whether a block of the file still holds something older. */
static int is_left_over(Pages *pages, uint32_t number, uint64_t id) {
    return read_tag(pages, tncfs_physical(pages, number), id) != number && is_used(pages);
}

static int suspicion(Pages *pages, uint32_t physical, uint64_t id) {
    const int is_marked = is_bad(pages, physical);
    if (is_marked && !read_tag(pages, physical, id) && is_used(pages)) return BAD_AND_OLDER;
    if (tncfs_look(pages, physical, 1) == ERASED) return is_marked ? BAD_AND_BLANK : BLANK;
    return is_marked ? BAD : OTHER;
}

/* Skips `surplus` of the blocks from `first` up to before `end`, the likeliest first. */
static int skip_among(Pages *pages, uint32_t first, uint32_t end, uint32_t surplus, uint64_t id) {
    uint32_t shares[SUSPICIONS] = {0};
    if (!surplus) return 0;
    for (uint32_t physical = first; physical < end; physical++) shares[suspicion(pages, physical, id)]++;
    for (int kind = 0; kind < SUSPICIONS; surplus -= shares[kind++])
        if (shares[kind] > surplus) shares[kind] = surplus;
    for (uint32_t physical = first; physical < end; physical++) {
        uint32_t *share = shares + suspicion(pages, physical, id);
        if (!*share) continue;
        --*share;
        TRY(tncfs_skip(pages, physical));
    }
    return 0;
}

int tncfs_follow_flashed(Pages *pages, uint32_t start, Record *header, Checkpoint *checkpoint) {
    TRY(tncfs_check_record(pages, header));
    const uint64_t id = take_u64(&header->payload);
    const uint32_t blocks = take_number(&header->payload, 4), last_page = take_number(&header->payload, 4);
    const uint32_t last_crc = take_number(&header->payload, 4);
    TRY(tncfs_parse_checkpoint(pages, &header->payload, checkpoint));
    if (!blocks || last_page >= pages->per_block) return damage(pages->base, "the flashed file's header is malformed");

    for (uint32_t physical = 0; physical < start; physical++) TRY(tncfs_skip(pages, physical));
    uint32_t number = 0, place = start; /* Of the last block that is known. */
    uint32_t tags = 0;
    for (uint32_t physical = start + 1, untagged = 0; physical < pages->blocks && number + 1 < blocks && untagged < MOST_UNTAGGED; physical++) {
        if (is_bad(pages, physical)) continue;
        const uint32_t tagged = read_tag(pages, physical, id);
        untagged++;
        if (tagged <= number || tagged >= blocks || tagged - number > physical - place) continue;
        TRY(skip_among(pages, place + 1, physical, physical - place - (tagged - number), id));
        number = tagged, place = physical, untagged = 0, tags++;
    }
    while (number + 1 < blocks) {
        if (++place == pages->blocks) return damage(pages->base, "the flashed file does not fit the partition, or is cut short");
        if (is_bad(pages, place)) TRY(tncfs_skip(pages, place));
        else number++;
    }
    int is_partial = tncfs_look(pages, place, last_page) != UNREADABLE && tncfs_crc(pages->crc_table, 0, pages->spare, pages->page_size) != last_crc;
    for (number = 1; tags + 1 < blocks && number < blocks; number++) is_partial |= is_left_over(pages, number, id);
    return is_partial ? damage(pages->base, "the flashed file was only partly written") : 0;
}
