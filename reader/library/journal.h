#pragma once
#include "changes.h"
#include "record.h"

/* Collects what the journal's whole groups did. */
int tncfs_replay(Pages *pages, const Checkpoint *checkpoint, Changes *changes);

/* A key as nodes state it: its inode, then its item. */
static inline uint64_t take_key(Cursor *cursor) {
    const uint64_t inode = take_var32(cursor);
    return inode << 32 | take_var32(cursor);
}
