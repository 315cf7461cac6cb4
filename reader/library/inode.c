/* Inodes, and their extended attributes. */
#include "volume.h"

enum { MAX_OWN_BLOCK = 128, HAS_GENERATION = 1 << 16 };

int tncfs_inode(Store *store, uint32_t number, Inode *inode) {
    Cursor *value = &inode->own;
    const int found = number && number <= LAST_INODE ? tncfs_get(store, key_of(number, INODE_ITEM), value) : 0;
    if (found <= 0) return found ? found : damage(&store->base, "an inode is missing");
    struct tncfs_stat *stat = memset(&inode->stat, 0, sizeof *stat);
    stat->inode = number;
    const uint32_t mode = tncfs_take_var(value, 2 * HAS_GENERATION - 1);
    stat->mode = mode % HAS_GENERATION;
    stat->uid = take_var32(value), stat->gid = take_var32(value), stat->links = take_var32(value);
    stat->size = tncfs_take_var(value, 1ull << 43);
    const uint64_t mtime = unfold(take_var64(value));
    stat->mtime = mtime;
    stat->ctime = mtime + unfold(take_var64(value)), stat->atime = mtime + unfold(take_var64(value));
    stat->blocks = take_var32(value);
    const uint32_t type = type_of(stat);
    const int is_device = type == TNCFS_CHARACTER_DEVICE || type == TNCFS_BLOCK_DEVICE;
    const uint64_t link = is_device ? take_var64(value) : tncfs_take_var(value, LAST_INODE);
    inode->shared = link, inode->shared_blocks = take_var32(value);
    inode->xattr_size = tncfs_take_var(value, (DATA_ITEM - XATTR_ITEM) * TNCFS_BLOCK);
    if (mode >= HAS_GENERATION) stat->generation = take_var64(value);
    if (type == TNCFS_DIRECTORY) stat->parent = link;
    if (is_device) {
        stat->major = (link >> 8 & 0xFFF) | (link >> 32 & 0xFFFFF000);
        stat->minor = (link & 0xFF) | (link >> 12 & 0xFFFFFF00);
    }
    const int fits = type == TNCFS_SYMLINK ? value->left - 1 < TNCFS_TARGET_MAX && !memchr(value->at, 0, value->left)
                                           : value->left <= MAX_OWN_BLOCK;
    return value->broken || !fits || !is_file_type(type) ? damage(&store->base, "an inode is malformed") : 0;
}

int tncfs_give(const void *result, size_t length, void *buffer, size_t size) {
    if (size && length > size) return TNCFS_ERANGE;
    if (size) memcpy(buffer, result, length);
    return length;
}

static int search(Base *base, uint8_t *blob, size_t blob_size, const char *wanted, void *buffer, size_t size) {
    const size_t wanted_size = wanted ? text_length(wanted) : 0;
    size_t listed = 0;
    Cursor found = {0};
    for (Cursor cursor = {blob, blob_size, 0}; cursor.left;) {
        const size_t name_size = tncfs_take_var(&cursor, TNCFS_NAME_MAX), value_size = take_var32(&cursor);
        const uint8_t *name = take_bytes(&cursor, name_size), *value = take_bytes(&cursor, value_size);
        if (cursor.broken || !name_size || memchr(name, 0, name_size)) return damage(base, "an extended attribute is malformed");
        if (!wanted) { /* The list is shorter than what it was read from, and takes its place. */
            memmove(blob + listed, name, name_size);
            listed += name_size, blob[listed++] = 0;
        } else if (name_size == wanted_size && !memcmp(name, wanted, name_size)) {
            found = (Cursor){value, value_size, 0};
        }
    }
    if (!wanted) return tncfs_give(blob, listed, buffer, size);
    return found.at ? tncfs_give(found.at, found.left, buffer, size) : TNCFS_ENODATA;
}

int tncfs_xattr(Store *store, uint32_t number, const char *name, void *buffer, size_t size) {
    Inode inode;
    TRY(tncfs_inode(store, number, &inode));
    if (!inode.xattr_size) return name ? TNCFS_ENODATA : 0;
    Pool pool = {0};
    uint8_t *blob;
    int result = tncfs_get_blob(store, key_of(number, XATTR_ITEM), inode.xattr_size, &pool, &blob);
    if (!result) result = search(&store->base, blob, inode.xattr_size, name, buffer, size);
    tncfs_drain(&store->base, &pool);
    return result;
}
