/* Answers FUSE's requests. */
#pragma once
#define FUSE_USE_VERSION 34
#include <fuse_lowlevel.h>

#include "ahead.h"
#include "source.h"

/* The session's user data. */
typedef struct {
    Source *source;
    Ahead *ahead;
    unsigned readahead_kib, threads;
} Server;

extern const struct fuse_lowlevel_ops REQUESTS;
