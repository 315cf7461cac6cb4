#include "record.h"

enum { SIZE_AT = 8, PAYLOAD_AT = 63, LEAST_RECORD = 16 + CHECKSUM, MOST_MARKS = 16 };

int tncfs_parse_record(const uint32_t *crc_table, const uint8_t *data, size_t room, uint32_t seed, uint32_t old_seed, Record *record) {
    if (room < LEAST_RECORD || memcmp(data, MAGIC, SIZE_AT)) return 0;
    Cursor fields = {data + SIZE_AT, room - SIZE_AT, 0};
    const uint32_t size = take_number(&fields, 2);
    *record = (Record){.version = take_number(&fields, 2)};
    record->flags = take_number(&fields, 4);
    if (size < LEAST_RECORD || size > room || !is_sealed(crc_table, record->version == 1 ? old_seed : seed, data, size)) return 0;
    if (record->version > VERSION || record->flags) return 1;
    if (!record->version || size < PAYLOAD_AT + 2 + CHECKSUM) return 0;
    record->chip_size = take_u64(&fields);
    record->page_size = take_number(&fields, 4), record->erase_size = take_number(&fields, 4);
    record->ring = take_number(&fields, 1), record->rings = take_number(&fields, 1);
    take_bytes(&fields, 1);
    record->generation = take_u64(&fields);
    if (record->version == 1) return 1;
    const uint32_t end = size - CHECKSUM - 2, listed = data[end] | data[end + 1] << 8;
    if (listed > end - PAYLOAD_AT) return 0;
    record->payload = (Cursor){data + PAYLOAD_AT, end - listed - PAYLOAD_AT, 0};
    record->skipped = (Cursor){data + end - listed, listed, 0};
    return 1;
}

int tncfs_check_record(const Pages *pages, const Record *record) {
    if (record->version > VERSION || record->flags) return unsupported(pages->base, "the volume's format is newer than this reader");
    if (record->page_size != pages->page_size || record->erase_size != pages->erase_size)
        return unsupported(pages->base, "the volume was made for another page size or erase size");
    if (record->rings && record->chip_size != (uint64_t)pages->blocks << pages->erase_bits)
        return unsupported(pages->base, "the volume was made for a chip of another size");
    return 0;
}

int tncfs_parse_checkpoint(const Pages *pages, Cursor *fields, Checkpoint *checkpoint) {
    enum { FANOUT, SEQUENCE, INDEX_ROOT = 3, CLEAN = 9, BLOCK, OFFSET, SUCCESSOR, BEFORE_EPOCH = 15 };
    uint64_t numbers[BEFORE_EPOCH];
    for (int i = 0; i < BEFORE_EPOCH; i++) numbers[i] = tncfs_take_var(fields, UINT64_MAX >> 2);
    const int has_old_journal = !fields->left;
    uint64_t origin = 0;
    if (fields->left) {
        take_var64(fields), take_var64(fields); /* The epoch and the marks are for repairs. */
        for (uint32_t left = 2 * tncfs_take_var(fields, MOST_MARKS); left; left--) take_var64(fields);
        origin = take_var64(fields);
    }
    *checkpoint = (Checkpoint){.fanout = numbers[FANOUT], .sequence = numbers[SEQUENCE], .index_root = numbers[INDEX_ROOT],
                               .origin = origin, .needs_replay = !numbers[CLEAN] && numbers[BLOCK],
                               .journal_block = numbers[BLOCK] - 1, .journal_offset = numbers[OFFSET],
                               .journal_successor = numbers[SUCCESSOR]};
    const int is_on_chip = numbers[BLOCK] <= pages->blocks && numbers[SUCCESSOR] <= pages->blocks &&
                           numbers[OFFSET] <= pages->erase_size && !(numbers[OFFSET] & (pages->page_size - 1));
    if (fields->broken || numbers[FANOUT] < 4 || numbers[FANOUT] > 256 || (checkpoint->needs_replay && !is_on_chip))
        return damage(pages->base, "the checkpoint holds impossible numbers");
    if (checkpoint->needs_replay && has_old_journal)
        return unsupported(pages->base, "the volume's journal is of format 1; write to it once with tncfs");
    return 0;
}

int tncfs_probe(const void *data, size_t size, struct tncfs_geometry *geometry) {
    uint32_t table[256];
    Record record;
    if (size < LEAST_RECORD || memcmp(data, MAGIC, SIZE_AT)) return TNCFS_ENOENT;
    tncfs_make_crc_table(table);
    if (!tncfs_parse_record(table, data, size, 0, 0, &record) && !tncfs_parse_record(table, data, size, 1, 1, &record)) return TNCFS_ENOENT;
    if (record.version > VERSION || record.flags) return TNCFS_ENOTSUP;
    *geometry = (struct tncfs_geometry){record.page_size, record.erase_size, 1};
    if (!tncfs_is_geometry(geometry)) return TNCFS_ENOENT;
    take_u64(&record.payload); /* A flashed file's id, before its length. */
    geometry->erase_blocks = record.rings ? record.chip_size >> __builtin_ctz(record.erase_size) : take_number(&record.payload, 4);
    return 0;
}
