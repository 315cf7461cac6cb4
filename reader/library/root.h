/* From the chip to the newest checkpoint. Both ways fill in the skipped blocks. */
#pragma once
#include "record.h"

int tncfs_find_checkpoint(Pages *pages, Checkpoint *checkpoint);

/* For a file as a flasher left it. `header` was found in the physical block `start`. */
int tncfs_follow_flashed(Pages *pages, uint32_t start, Record *header, Checkpoint *checkpoint);
