/* ls and cat. */
#include <errno.h>
#include <inttypes.h>
#include <stdlib.h>
#include <string.h>
#include <time.h>

#include "commands.h"
#include "messages.h"

static int failed(const char *path, long result) { return complain("%s: %s", path, strerror(errno_of(result))); }

static void print_mode(uint32_t mode) {
    putchar("?pc?d?b?-?l?s???"[mode >> 12 & 15]);
    for (int who = 2; who >= 0; who--) {
        const uint32_t bits = mode >> 3 * who, special = mode >> (9 + who) & 1;
        printf("%c%c%c", "-r"[bits >> 2 & 1], "-w"[bits >> 1 & 1], (who ? "-xSs" : "-xTt")[2 * special + (bits & 1)]);
    }
}

static void print_details(const struct tncfs_stat *file) {
    const uint32_t type = file->mode & TNCFS_TYPE;
    const time_t seconds = file->mtime / 1000000000 - (file->mtime % 1000000000 < 0);
    char size[32], when[32] = "?";
    struct tm local;
    if (type == TNCFS_CHARACTER_DEVICE || type == TNCFS_BLOCK_DEVICE) sprintf(size, "%" PRIu32 ", %" PRIu32, file->major, file->minor);
    else sprintf(size, "%" PRIu64, file->size);
    if (localtime_r(&seconds, &local)) strftime(when, sizeof when, "%Y-%m-%d %H:%M", &local);
    print_mode(file->mode);
    printf(" %3" PRIu32 " %5" PRIu32 " %5" PRIu32 " %10s %s ", file->links, file->uid, file->gid, size, when);
}

static int print_entry(struct tncfs *volume, const char *name, uint32_t inode, int in_full) {
    struct tncfs_stat file = {0};
    char target[TNCFS_TARGET_MAX + 1] = "";
    long result = in_full ? tncfs_stat(volume, inode, &file) : 0;
    if (result) fputs("?????????? ", stdout);
    else if (in_full) print_details(&file);
    put_inert(name, stdout);
    if ((file.mode & TNCFS_TYPE) == TNCFS_SYMLINK && (result = tncfs_readlink(volume, inode, target, TNCFS_TARGET_MAX)) > 0)
        fputs(" -> ", stdout), put_inert(target, stdout);
    putchar('\n');
    return result < 0 ? result : 0;
}

typedef struct {
    char *name;
    uint32_t inode;
} Listed;

static int by_name(const void *one, const void *other) { return strcmp(((const Listed *)one)->name, ((const Listed *)other)->name); }

/* Damage hides no other name. */
static int list_directory(struct tncfs *volume, uint32_t directory, int in_full) {
    Listed *all = NULL;
    size_t count = 0;
    struct tncfs_entry entry;
    int error = 0, result;
    for (uint32_t position = 0; (result = tncfs_list(volume, directory, &position, &entry));) {
        if (result < 0) {
            error = result;
            continue;
        }
        Listed *more = count & (count + 1) ? all : realloc(all, (2 * count + 1) * sizeof *all);
        if (!more || !((all = more)[count].name = strdup(entry.name))) {
            error = TNCFS_ENOMEM;
            break;
        }
        all[count++].inode = entry.inode;
    }
    if (count) qsort(all, count, sizeof *all, by_name);
    for (size_t i = 0; i < count; free(all[i++].name))
        if ((result = print_entry(volume, all[i].name, all[i].inode, in_full))) error = result;
    free(all);
    return error;
}

int list_path(Source *source, const char *path, int in_full) {
    struct tncfs_stat file;
    int result = tncfs_resolve(source->volume, path, 1, &file);
    if (!result && (file.mode & TNCFS_TYPE) == TNCFS_DIRECTORY) result = list_directory(source->volume, file.inode, in_full);
    else if (result != TNCFS_EIO && !(result = tncfs_resolve(source->volume, path, 0, &file)))
        result = print_entry(source->volume, path, file.inode, in_full);
    return !result || failed(path, result);
}

int print_file(Source *source, const char *path) {
    static char buffer[64 * TNCFS_BLOCK];
    struct tncfs_stat file;
    long result = tncfs_resolve(source->volume, path, 1, &file);
    for (uint64_t offset = 0; result >= 0; offset += result) {
        result = tncfs_read(source->volume, file.inode, offset, buffer, sizeof buffer);
        if (result == TNCFS_EINVAL) return complain("%s: not a regular file", path);
        if (!result) return 1;
        if (result > 0 && fwrite(buffer, 1, result, stdout) != (size_t)result) return 0;
    }
    return failed(path, result);
}
