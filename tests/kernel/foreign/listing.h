/* A line for each name: its path in hexadecimal, what stat says, the CRC-32 of its data or target, its xattrs. */

static uint32_t crc_table[256];

static uint32_t add_to_crc(uint32_t crc, const uint8_t *data, long length) {
    for (uint32_t n = crc_table[255] ? 256 : 0; n < 256; n++) {
        crc_table[n] = n;
        for (int bit = 0; bit < 8; bit++)
            crc_table[n] = crc_table[n] >> 1 ^ (crc_table[n] & 1) * 0xEDB88320;
    }
    for (crc = ~crc; length--;)
        crc = crc >> 8 ^ crc_table[(crc ^ *data++) & 255];
    return ~crc;
}

static void print_hex(FILE *out, const void *data, long length) {
    for (const uint8_t *byte = data; length--; byte++)
        putc("0123456789abcdef"[*byte >> 4], out), putc("0123456789abcdef"[*byte & 15], out);
}

static void list(FILE *out, const char *path) {
    static uint8_t data[1 << 16];
    static char names[1 << 16];
    struct stat s;
    uint32_t crc = 0;
    if (lstat(path, &s))
        err(1, "lstat %s", path);
    if (S_ISREG(s.st_mode)) {
        int fd = MUST(open(path, O_RDONLY));
        for (long length; (length = MUST(read(fd, data, sizeof data)));)
            crc = add_to_crc(crc, data, length);
        close(fd);
    } else if (S_ISLNK(s.st_mode)) {
        crc = add_to_crc(crc, data, MUST(readlink(path, (char *)data, sizeof data)));
    }
    print_hex(out, path, strlen(path));
    fprintf(out, " %u %u %u %u %llu %llu %lld %u", s.st_mode, s.st_uid, s.st_gid, (unsigned)s.st_nlink,
            (unsigned long long)s.st_ino, (unsigned long long)s.st_rdev, (long long)s.st_size, crc);
    struct timespec times[] = {s.st_atim, s.st_mtim, s.st_ctim};
    for (int n = 0; n < 3; n++)
        fprintf(out, " %lld %ld", (long long)times[n].tv_sec, (long)times[n].tv_nsec);
    for (char *name = names, *end = name + MUST(llistxattr(path, names, sizeof names)); name < end;
         name += strlen(name) + 1) {
        putc(' ', out), print_hex(out, name, strlen(name));
        putc('=', out), print_hex(out, data, MUST(lgetxattr(path, name, data, sizeof data)));
    }
    putc('\n', out);
    if (S_ISDIR(s.st_mode)) {
        struct dirent **children;
        for (long n = MUST(scandir(path, &children, NULL, NULL)); n--;) {
            char *child, *name = children[n]->d_name;
            MUST(asprintf(&child, "%s/%s", path, name));
            if (strcmp(name, ".") && strcmp(name, ".."))
                list(out, child);
            free(child), free(children[n]);
        }
    }
}
