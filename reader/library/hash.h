/* The hash that gives a name its bucket. */
#pragma once
#include "base.h"

/* The 4-byte BLAKE2b digest (RFC 7693), as a little-endian number. */
uint32_t tncfs_hash_name(const uint8_t *name, size_t size);
