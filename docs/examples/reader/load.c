/* Prints one file of an exported volume, as a boot loader would load a kernel: load FILE PATH */
#include <stdio.h>
#include <stdlib.h>

#include "tncfs.h"

static struct tncfs_geometry geometry;

static int read_page(void *file, uint32_t page, void *buffer) {
    return fseek(file, (long)page * geometry.page_size, SEEK_SET) || !fread(buffer, geometry.page_size, 1, file);
}

static int is_bad(void *file, uint32_t erase_block) { return 0; }
static void *allocate(void *file, size_t size) { return malloc(size); }
static void release(void *file, void *memory) { free(memory); }
static void report(void *file, const char *cause) { fprintf(stderr, "%s\n", cause); }

int main(int count, char **words) {
    char start[512];
    FILE *file = count == 3 ? fopen(words[1], "rb") : NULL;
    /* A chip's driver knows its geometry. A file has to be asked. */
    if (!file || !fread(start, sizeof start, 1, file) || tncfs_probe(start, sizeof start, &geometry)) return 2;

    const struct tncfs_host host = {file, geometry, read_page, is_bad, allocate, release, .report = report};
    struct tncfs *volume;
    struct tncfs_stat found;
    if (tncfs_open(&host, &volume) || tncfs_resolve(volume, words[2], 1, &found)) return 1;
    char *content = malloc(found.size + 1);
    if (!content || tncfs_read(volume, found.inode, 0, content, found.size) < 0) return 1;
    fwrite(content, 1, found.size, stdout);
    free(content);
    tncfs_close(volume);
    return 0;
}
