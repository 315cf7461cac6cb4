/* Random operations below /mnt. Many fail, by design or for want of space; the filesystem is judged as it ends up. */
#include <sys/statvfs.h>

#define PATH 2048
#define TRY(call) ((void)!(call))

static uint8_t material[3][1 << 17];

static void make_material(void) {
    static const char *words[] = {"flash ", "erase ", "block ", "page\n", "node ", "index ", "journal ", "0x1985 "};
    for (size_t at = 0; at < sizeof *material; at++)
        material[0][at] = below(256);
    for (size_t at = 0; at < sizeof *material - 9;)
        at += strlen(strcpy((char *)material[1] + at, ANY(words)));
    for (size_t at = 0; at < sizeof *material; at += 1 + below(12000))
        material[2][at] = below(256);
}

static uint32_t any_size(void) { return below(ANY(((uint32_t[]){20, 300, 5000, 5000, 20000, 60000}))); }

static const void *any_bytes(void) { return material[ANY(((int[]){0, 0, 1, 1, 1, 2}))] + below(1 << 16); }

/* Something that exists; of the given type, if a few tries find one. */
static char *any_path(char *path, int type) {
    strcpy(path, "/mnt");
    for (int tries = 0; tries < 8 && (type != DT_DIR || (below(3) && strlen(path) < 700)); tries++) {
        DIR *directory = opendir(path);
        struct dirent chosen = {0};
        uint32_t seen = 0;
        for (struct dirent *entry; directory && (entry = readdir(directory));)
            if (*entry->d_name != '.' && (!type || entry->d_type == type || entry->d_type == DT_DIR) && !below(++seen))
                chosen = *entry;
        closedir(directory);
        if (!seen && type != DT_DIR && type && strlen(path) > 4) {
            strcpy(path, "/mnt");
            continue;
        }
        if (!seen || strlen(path) > 1200)
            break;
        strcat(strcat(path, "/"), chosen.d_name);
        if (chosen.d_type != DT_DIR || (!type && !below(3)))
            break;
    }
    return path;
}

static char *new_path(char *path) {
    /* "al" and "ba" have one hash in UBIFS, and so have "am" and "bb". */
    static const char *names[] = {"al", "ba", "am", "bb", "caf\xc3\xa9", "\xff\x80", "with space", "new\nline"};
    char *name = strchr(strcat(any_path(path, DT_DIR), "/"), 0);
    if (below(3) == 0)
        strcpy(name, ANY(names));
    else
        sprintf(name, "%0*u", below(30) ? 1 : 100 + below(155), below(1000));
    return path;
}

static void write_to(int fd, off_t offset) {
    TRY(pwrite(fd, any_bytes(), any_size(), offset));
    if (below(4) == 0)
        TRY(below(2) ? fsync(fd) : fdatasync(fd));
}

static void change_data(const char *path, int flags) {
    int fd = open(path, O_RDWR | O_NOFOLLOW | flags, 0600 | below(0200));
    off_t size = lseek(fd, 0, SEEK_END);
    if (fd < 0)
        return;
    switch (flags ? 0 : below(7)) {
    case 0: case 1: write_to(fd, size); break;
    case 2: case 3: write_to(fd, below(size + 1)); break;
    case 4: write_to(fd, size + any_size()); break;
    case 5: TRY(ftruncate(fd, below(size + 1) & (below(3) ? ~0 : ~4095))); break;
    default: TRY(ftruncate(fd, below(size + 1))), TRY(ftruncate(fd, size + any_size()));
    }
    close(fd);
}

static void change_xattr(const char *path) {
    static const char *names[] = {"user.a", "user.al", "user.ba", "trusted.t", "security.label", "user.\xe9"};
    uint32_t acl[] = {2, 1 | 6 << 16, -1, 2 | below(8) << 16, below(70000), 4 | 4 << 16, -1, 16 | 6 << 16, -1, 32, -1};
    const char *name = ANY(names);
    struct stat status;
    switch (below(6)) {
    case 0: /* Linux 6.1 corrupts the index of UBIFS if a symlink or a whiteout loses an xattr. */
        if (!lstat(path, &status) && (S_ISREG(status.st_mode) || S_ISDIR(status.st_mode)))
            lsetxattr(path, name, "", below(2), 0), lremovexattr(path, name);
        break;
    case 1: lsetxattr(path, below(3) ? "system.posix_acl_access" : "system.posix_acl_default", acl, sizeof acl, 0); break;
    default: lsetxattr(path, name, any_bytes(), below(below(8) ? 40 : 3000), 0);
    }
}

/* A file that stays open without a name, or gets its name late. */
static void make_orphan(void) {
    char path[PATH], own[40];
    int is_new = below(2);
    int fd = is_new ? open("/mnt", O_TMPFILE | O_RDWR, 0640) : open(any_path(path, DT_REG), O_RDWR | O_NOFOLLOW);
    if (fd < 0)
        return;
    if (!is_new)
        unlink(path);
    write_to(fd, 0);
    sprintf(own, "/proc/self/fd/%d", fd);
    if (is_new && below(4) && !fsync(fd) && !ftruncate(fd, lseek(fd, 0, SEEK_END) * 3 / 4))
        TRY(linkat(AT_FDCWD, own, AT_FDCWD, new_path(path), AT_SYMLINK_FOLLOW));
    if (fd > 12)
        close(fd);
}

/* Garbage, so that the collector has to move what lies between. */
static void churn(void) {
    int fd = open("/mnt/.churn", O_WRONLY | O_CREAT | O_TRUNC, 0600);
    TRY(write(fd, material[0], below(sizeof *material))), fsync(fd), close(fd);
}

static void operate(void) {
    char path[PATH], other[PATH];
    struct timespec times[] = {{below(1u << 31), below(1000000000)}, {below(1u << 31), below(1000000000)}};
    struct statvfs space;
    int fd;
    MUST(statvfs("/mnt", &space));
    switch (space.f_bavail * space.f_frsize < 300000 && below(2) ? 17 : below(37)) {
    case 0 ... 4: change_data(new_path(path), O_CREAT | O_TRUNC); break;
    case 5 ... 10: change_data(any_path(path, DT_REG), 0); break;
    case 11 ... 12: mkdir(new_path(path), 0700 | below(02000)); break;
    case 13: sprintf(other, "../%0*u", below(9) ? 1 : 900, below(1000)), TRY(symlink(other, new_path(path))); break;
    case 14:
        mknod(new_path(path), 0600 | ANY(((int[]){S_IFCHR, S_IFBLK, S_IFIFO, S_IFSOCK})),
              below(2) ? makedev(below(256), below(256)) : makedev(below(4096), below(1 << 20)));
        break;
    case 15 ... 16: TRY(link(any_path(path, 0), new_path(other))); break;
    case 17 ... 20: remove(any_path(path, below(2) * DT_REG)); break;
    case 21 ... 22: rename(any_path(path, 0), below(2) ? new_path(other) : any_path(other, 0)); break;
    case 23:
        renameat2(AT_FDCWD, any_path(path, 0), AT_FDCWD, any_path(other, 0), below(2) ? RENAME_EXCHANGE : RENAME_WHITEOUT);
        break;
    case 24: fchmodat(AT_FDCWD, any_path(path, below(2) ? DT_REG : DT_DIR), below(010000), 0); break;
    case 25: TRY(lchown(any_path(path, 0), below(65535), below(65535))); break;
    case 26: utimensat(AT_FDCWD, any_path(path, 0), times, AT_SYMLINK_NOFOLLOW); break;
    case 27 ... 29: change_xattr(any_path(path, 0)); break;
    case 30 ... 32: make_orphan(); break;
    case 33 ... 34: churn(); break;
    case 35: TRY(truncate(any_path(path, DT_REG), below(5000))), TRY(truncate(path, any_size())); break;
    default:
        fd = open(any_path(path, DT_DIR), O_RDONLY);
        below(2) ? fsync(fd) : syncfs(fd), close(fd);
    }
}
