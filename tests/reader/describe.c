/* Tells all that the library finds on each chip that comes on standard input. readers.py is the other end. */
#include <inttypes.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <zlib.h>

#include "../../reader/tncfs.h"

enum { MOST_FILES = 400, MOST_NAMES = 2000, FIRST_BLOCKS = 80, MOST_MEMORY = 200 << 20 };
enum { ERASED, WRITTEN, UNREADABLE, READS_ONCE };

typedef struct {
    struct tncfs_geometry geometry;
    uint32_t cache_size, failing_allocation;
    uint8_t *bad, *states, *data;
    uint32_t *places, allocations, live;
    int is_locked;
} Chip;

static void require(int condition, const char *what) {
    if (!condition) fprintf(stderr, "the library %s\n", what), abort();
}

static void *receive(size_t size) {
    void *data = malloc(size + 1);
    if (!data || fread(data, 1, size, stdin) != size) exit(2);
    return data;
}

static int read_page(void *context, uint32_t page, void *buffer) {
    Chip *chip = context;
    const uint32_t size = chip->geometry.page_size;
    require(chip->is_locked && page / (chip->geometry.erase_size / size) < chip->geometry.erase_blocks, "read outside the chip or its lock");
    const int state = chip->states[page];
    if (state == READS_ONCE) chip->states[page] = UNREADABLE;
    if (state == ERASED || state == UNREADABLE) memset(buffer, state == ERASED ? 0xFF : 0xA1, size);
    else memcpy(buffer, chip->data + (size_t)chip->places[page] * size, size);
    return state == UNREADABLE;
}

static int is_bad(void *context, uint32_t block) {
    const Chip *chip = context;
    require(block < chip->geometry.erase_blocks, "asked about a block outside the chip");
    return chip->bad[block];
}

/* Not cleared, as a boot loader's would not be. */
static void *allocate(void *context, size_t size) {
    Chip *chip = context;
    require(size < MOST_MEMORY, "asked for too much memory");
    if (++chip->allocations == chip->failing_allocation) return NULL;
    return chip->live++, memset(malloc(size), 0xC5, size);
}

static void release(void *context, void *memory) { ((Chip *)context)->live--, free(memory); }
static void lock(void *context) { require(!((Chip *)context)->is_locked++, "locked twice"); }
static void unlock(void *context) { require(((Chip *)context)->is_locked--, "unlocked twice"); }
static void report(void *context, const char *cause) { (void)context, printf("cause=%s\n", cause); }

static int failed(long result) { return result < 0 && printf("error %ld\n", -result); }

static void put_hex(const void *data, size_t size) {
    for (size_t i = 0; i < size; i++) printf("%02x", ((const uint8_t *)data)[i]);
}

static void tell_bytes(uint32_t inode, const char *what, uint64_t number, const void *data, long length) {
    printf("%" PRIu32 " %s %" PRIu64 "=", inode, what, number);
    if (!failed(length)) printf("%ld %lx\n", length, crc32(0, data, length));
}

/* Into a buffer of just that size, so that the sanitizer sees its end. */
static long tell_range(struct tncfs *volume, uint32_t inode, const char *what, uint64_t offset, size_t size) {
    uint8_t *data = malloc(size);
    const long length = tncfs_read(volume, inode, offset, data, size);
    tell_bytes(inode, what, offset, data, length);
    return free(data), length;
}

static void tell_content(struct tncfs *volume, const struct tncfs_stat *file) {
    const int is_damaged = tell_range(volume, file->inode, "start", 0, FIRST_BLOCKS * TNCFS_BLOCK) < 0;
    for (uint64_t at = 0; is_damaged && at < file->size && at < FIRST_BLOCKS * TNCFS_BLOCK; at += TNCFS_BLOCK)
        tell_range(volume, file->inode, "block", at, TNCFS_BLOCK);
    tell_range(volume, file->inode, "middle", file->size / 3, 1 + file->size % 9001);
    tell_range(volume, file->inode, "end", file->size - file->size % 101, 200);
}

static void tell_xattrs(struct tncfs *volume, uint32_t inode) {
    static char names[1 << 18], value[1 << 18];
    const long length = tncfs_listxattr(volume, inode, names, sizeof names);
    tell_bytes(inode, "xattrs", 0, names, length);
    for (long at = 0, number = 0; at < length && number < 20; at += strlen(names + at) + 1)
        tell_bytes(inode, "xattr", number++, value, tncfs_getxattr(volume, inode, names + at, value, sizeof value));
}

static void tell_volume(struct tncfs *volume) {
    static uint32_t files[MOST_FILES] = {TNCFS_ROOT};
    for (uint32_t done = 0, count = 1; done < count; done++) {
        const uint32_t inode = files[done];
        struct tncfs_stat file, child;
        struct tncfs_entry entry;
        char target[TNCFS_TARGET_MAX];
        const int error = tncfs_stat(volume, inode, &file);
        printf("%" PRIu32 " stat=", inode);
        if (failed(error)) continue;
        printf("%" PRIu64 " %" PRIo32 " %" PRIu32 ":%" PRIu32 " %" PRIu32 " %" PRIu32 " %" PRIu32 ",%" PRIu32 " %" PRIu32 " %" PRIu64
               " %" PRId64 " %" PRId64 " %" PRId64 "\n",
               file.generation, file.mode, file.uid, file.gid, file.links, file.parent, file.major, file.minor, file.blocks, file.size,
               file.mtime, file.ctime, file.atime);
        tell_xattrs(volume, inode);
        if ((file.mode & TNCFS_TYPE) == TNCFS_SYMLINK) tell_bytes(inode, "target", 0, target, tncfs_readlink(volume, inode, target, sizeof target));
        if ((file.mode & TNCFS_TYPE) == TNCFS_FILE) tell_content(volume, &file);
        if ((file.mode & TNCFS_TYPE) != TNCFS_DIRECTORY) continue;
        int names = 0, damage = 0;
        for (uint32_t position = 0, before = 0; names < MOST_NAMES; before = position) {
            int result = tncfs_list(volume, inode, &position, &entry);
            if (!result) break;
            require(position > before, "did not move on in a listing");
            if (result < 0) {
                damage = result;
                continue;
            }
            names++;
            tncfs_resolve(volume, entry.name, 1, &child);
            result = tncfs_lookup(volume, inode, entry.name, &child);
            printf("%" PRIu32 " name ", inode), put_hex(entry.name, strlen(entry.name)), putchar('=');
            if (failed(result)) continue;
            printf("%" PRIu32 " %" PRIo32 " %" PRIu32 "\n", child.inode, entry.type, position);
            uint32_t known = 0;
            while (known < count && files[known] != child.inode) known++;
            if (known == count && count < MOST_FILES) files[count++] = child.inode;
        }
        printf("%" PRIu32 " names=", inode);
        if (!failed(damage)) printf("%d\n", names);
    }
}

int main(void) {
    for (uint32_t head[6]; fread(head, sizeof head, 1, stdin); fflush(stdout)) {
        Chip chip = {.geometry = {head[0], head[1], head[2]}, .cache_size = head[3], .failing_allocation = head[4]};
        const size_t pages = (size_t)head[2] * (head[1] / head[0]);
        chip.bad = receive(head[2]), chip.states = receive(pages), chip.data = receive((size_t)head[5] * head[0]);
        chip.places = malloc(pages * sizeof *chip.places);
        for (uint32_t page = 0, place = 0; page < pages; page++) chip.places[page] = place, place += chip.states[page] & 1;
        const struct tncfs_host host = {&chip, chip.geometry, read_page, is_bad, allocate, release, chip.cache_size, report, lock, unlock};
        struct tncfs *volume;
        const int error = tncfs_open(&host, &volume);
        printf("open=");
        if (!failed(error)) puts("0"), tell_volume(volume), tncfs_close(volume);
        require(!chip.live && !chip.is_locked, "kept memory or its lock");
        printf("allocations=%" PRIu32 "\n\n", chip.allocations);
        free(chip.bad), free(chip.states), free(chip.data), free(chip.places);
    }
    return 0;
}
