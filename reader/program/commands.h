/* Each gives 1 if it did all its work, and has said why otherwise. */
#pragma once
#include "source.h"

int list_path(Source *source, const char *path, int in_full);
int print_file(Source *source, const char *path);

typedef struct {
    const char *options; /* Those of -o, with commas between them. */
    int in_foreground;
    char *program_name; /* argv[0] itself. */
} MountRequest;

int mount_source(Source *source, const char *folder, const MountRequest *request);
