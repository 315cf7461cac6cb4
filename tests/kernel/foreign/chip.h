/* Dumps of /dev/mtd0. A file of one has four words (page, spare, erase block, size), and then each page that is
 * not erased: its number, its data and its spare area. NOR counts as pages of 512 bytes. */
#include <mtd/mtd-user.h>

static int chip;
static uint32_t page, spare, erase_size, pages, stride;
static uint8_t *erased;

static void open_chip(void) {
    struct mtd_info_user info;
    chip = MUST(open("/dev/mtd0", O_RDWR));
    MUST(ioctl(chip, MEMGETINFO, &info));
    page = info.oobsize ? info.writesize : 512, spare = info.oobsize;
    erase_size = info.erasesize, pages = info.size / page, stride = page + spare;
    erased = memset(malloc(stride), 0xFF, stride);
}

static int is_bad(uint64_t offset) { return spare && MUST(ioctl(chip, MEMGETBADBLOCK, &offset)); }

static void take_dump(uint8_t *dump) {
    static uint8_t data[1 << 18], spares[1 << 14];
    uint32_t count = erase_size / page;
    for (uint32_t offset = 0; offset < pages * page; offset += erase_size, dump += count * stride) {
        struct mtd_read_req request = {.start = offset, .len = erase_size, .ooblen = count * spare,
            .usr_data = (uintptr_t)data, .usr_oob = (uintptr_t)spares, .mode = MTD_OPS_RAW};
        if (!spare) {
            MUST(pread(chip, dump, erase_size, offset));
        } else if (is_bad(offset)) {
            memset(dump, 0, count * stride);
        } else {
            MUST(ioctl(chip, MEMREAD, &request));
            for (uint32_t n = 0; n < count; n++) {
                memcpy(dump + n * stride, data + n * page, page);
                memcpy(dump + n * stride + page, spares + n * spare, spare);
            }
        }
    }
}

static void save_dump(const uint8_t *dump, FILE *file) {
    uint32_t header[] = {page, spare, erase_size, pages * page};
    fwrite(header, sizeof header, 1, file);
    for (uint32_t n = 0; n < pages; n++, dump += stride)
        if (memcmp(dump, erased, stride))
            fwrite(&n, 4, 1, file), fwrite(dump, stride, 1, file);
    MUST(fclose(file));
}

/* With new ECC, so that a torn page reads as it is. */
static void restore_dump(const uint8_t *dump) {
    for (uint32_t offset = 0; offset < pages * page; offset += erase_size) {
        struct erase_info_user block = {offset, erase_size};
        if (is_bad(offset))
            continue;
        MUST(ioctl(chip, MEMERASE, &block));
        for (uint32_t n = offset / page; n < (offset + erase_size) / page; n++)
            if (memcmp(dump + n * stride, erased, page))
                MUST(pwrite(chip, dump + n * stride, page, (off_t)n * page));
    }
}

/* Cut short what was written between two dumps, if all of it went to the ends of blocks in use. With `garble`,
 * the rest of the last page is half programmed. Returns whether it did. */
static int tear(const uint8_t *before, uint8_t *after, int garble) {
    uint32_t count = erase_size / page, first[2], last[2], found = 0;
    for (uint32_t n = 0; n < pages; n++) {
        if (!memcmp(before + n * stride, after + n * stride, page))
            continue;
        if (!found || first[found - 1] / count != n / count) {
            if (found == 2 || n % count < 3)
                return 0;
            first[found++] = n;
        }
        last[found - 1] = n;
    }
    if (!found)
        return 0;
    uint32_t which = below(found), n = first[which] + below(last[which] - first[which] + 1);
    const uint8_t *old = before + n * stride;
    uint8_t *new = after + n * stride;
    uint32_t start = 0;
    while (start < page - 1 && old[start] == new[start])
        start++;
    for (uint32_t at = start + below(page - start < 600 ? page - start : 600); at < page; at++)
        new[at] = garble && spare ? new[at] | below(256) : old[at];
    memcpy(new + stride, old + stride, (last[which] - n) * stride);
    return 1;
}
