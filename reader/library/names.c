/* Directories and paths. */
#include "hash.h"
#include "volume.h"

enum { BUCKETS = 1 << 26, SLOTS = 16, PAST_ALL = BUCKETS * SLOTS, MOST_LINKS = 40 };

typedef struct {
    const uint8_t *name;
    uint32_t length, inode, type, slot;
} Name;

static int dots(const void *name, size_t length) { return length <= 2 && !memcmp(name, "..", length) ? length : 0; }

/* Gives the number of names. */
static int read_bucket(Base *base, Cursor bucket, Name *names) {
    int count = 0;
    do {
        const uint32_t tag = take_number(&bucket, 1), length = take_number(&bucket, 1);
        Name name = {take_bytes(&bucket, length), length, 0, (tag & 0xF0) << 8, tag % SLOTS};
        name.inode = tncfs_take_var(&bucket, LAST_INODE);
        if (bucket.broken || !length || memchr(name.name, '/', length) || memchr(name.name, 0, length) ||
            dots(name.name, length) || name.inode <= TNCFS_ROOT || !is_file_type(name.type) ||
            (count && names[count - 1].slot >= name.slot))
            return damage(base, "a directory entry is malformed");
        names[count++] = name;
    } while (bucket.left);
    return count;
}

static int read_directory(Store *store, uint32_t number, Inode *inode) {
    TRY(tncfs_inode(store, number, inode));
    return type_of(&inode->stat) == TNCFS_DIRECTORY ? 0 : TNCFS_ENOTDIR;
}

int tncfs_find_name(Store *store, uint32_t directory, const char *wanted, size_t length, Inode *found) {
    TRY(read_directory(store, directory, found));
    if (dots(wanted, length)) return length == 1 ? 0 : tncfs_inode(store, found->stat.parent, found);
    if (length > TNCFS_NAME_MAX) return TNCFS_ENAMETOOLONG;
    Cursor bucket;
    Name names[SLOTS];
    int count = tncfs_get(store, key_of(directory, DATA_ITEM + (tncfs_hash_name((const uint8_t *)wanted, length) >> 6)), &bucket);
    if (count > 0) count = read_bucket(&store->base, bucket, names);
    TRY(count);
    for (const Name *name = names; name < names + count; name++) {
        if (name->length != length || memcmp(name->name, wanted, length)) continue;
        TRY(tncfs_inode(store, name->inode, found));
        return type_of(&found->stat) == name->type && found->stat.links ? 0 : damage(&store->base, "an inode does not match its name");
    }
    return TNCFS_ENOENT;
}

int tncfs_next_name(Store *store, uint32_t directory, uint32_t *position, struct tncfs_entry *entry) {
    const uint64_t first = key_of(directory, DATA_ITEM);
    const uint32_t from = *position;
    Inode inode;
    if (from >= PAST_ALL) return 0;
    *position = PAST_ALL;
    TRY(read_directory(store, directory, &inode));
    for (uint64_t key = first + from / SLOTS, location; key - first < BUCKETS; key++) {
        Cursor bucket;
        Name names[SLOTS];
        int count = tncfs_seek(store, &key, first + BUCKETS - 1, &location);
        if (!count) break;
        const uint32_t start = (key - first) * SLOTS;
        if (count > 0) count = tncfs_leaf(store, key, location, &bucket);
        if (count >= 0) count = read_bucket(&store->base, bucket, names);
        if (count < 0) return *position = start + SLOTS, count;
        for (const Name *name = names; name < names + count; name++) {
            if (start + name->slot < from) continue;
            *position = start + name->slot + 1;
            entry->inode = name->inode, entry->type = name->type;
            memcpy(entry->name, name->name, name->length), entry->name[name->length] = 0;
            return 1;
        }
    }
    return 0;
}

/* Each symlink makes a new path, of its target and the rest of the old one. */
static int walk(Store *store, Pool *pool, const char *path, int follow, Inode *found) {
    uint32_t directory = TNCFS_ROOT;
    for (int links = 0;;) {
        size_t length = 0;
        while (*path == '/') path++;
        while (path[length] && path[length] != '/') length++;
        if (!length) return read_directory(store, directory, found);
        TRY(tncfs_find_name(store, directory, path, length, found));
        path += length;
        if (type_of(&found->stat) != TNCFS_SYMLINK || !(*path || follow)) {
            if (!*path) return 0;
            directory = found->stat.inode;
            continue;
        }
        if (++links > MOST_LINKS) return TNCFS_ELOOP;
        const size_t rest = text_length(path) + 1;
        char *next = tncfs_take(&store->base, pool, found->own.left + rest);
        if (!next) return TNCFS_ENOMEM;
        memcpy(next, found->own.at, found->own.left), memcpy(next + found->own.left, path, rest);
        path = next;
        if (*path == '/') directory = TNCFS_ROOT;
    }
}

int tncfs_find_path(Store *store, const char *path, int follow, Inode *found) {
    Pool pool = {0};
    const int result = walk(store, &pool, path, follow, found);
    tncfs_drain(&store->base, &pool);
    return result;
}
