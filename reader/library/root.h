/* From the chip to the newest checkpoint. Both ways fill in the skipped blocks. */
#pragma once
#include "record.h"

int tncfs_find_checkpoint(Pages *pages, Checkpoint *checkpoint);

/* If the page that was just looked at starts with a tag, its block's number and the file's id. Otherwise 0. */
uint32_t tncfs_parse_tag(const Pages *pages, uint64_t *id);

/* For a file as a flasher left it. `header` was found in the physical block `start`. */
int tncfs_follow_flashed(Pages *pages, uint32_t start, Record *header, Checkpoint *checkpoint);
