/* Hash tables of bit counts. A slot serves one nibble in one context: a check byte, then a state for
 * each of the 15 nodes of the nibble's binary tree. A state is 16 * ones + zeros. */
#ifndef MIXING_COUNTS_H
#define MIXING_COUNTS_H

#include "../support/portable.h"

#define MIX_WAYS 4

typedef struct {
    uint8_t slots[MIX_WAYS][16];
} MixBucket; /* one cache line */

/* Folds a value into a hash; for building contexts. */
static inline uint32_t mix_hash(uint32_t hash, uint32_t value) {
    hash = (hash * 0x2F0B4C47u + value + 1) * 0x9E3779B1u;
    return hash ^ hash >> 15;
}

static inline uint32_t mix_slot_hash(uint32_t context, int index, int path) {
    return mix_hash(context, (uint32_t)(index * 32 + path) * 0x632BE5ABu);
}

static inline MixBucket *mix_bucket(MixBucket *table, uint32_t buckets, uint32_t hash) {
    return table + ((uint64_t)hash * buckets >> 32);
}

/* A bit for each way whose check byte fits. 0 marks a free slot, so a check is never 0. */
static inline int mix_hits(const MixBucket *bucket, uint8_t check) {
    int hits = 0;
    for (int way = 0; way < MIX_WAYS; way++) hits |= (bucket->slots[way][0] == check) << way;
    return hits;
}

static inline uint8_t mix_check(uint32_t hash) { return hash & 0xFF ? hash & 0xFF : 1; }

static inline const uint8_t *mix_find(const MixBucket *bucket, uint32_t hash) {
    static const uint8_t unseen[16];
    int hits = mix_hits(bucket, mix_check(hash));
    return hits ? bucket->slots[__builtin_ctz(hits)] : unseen;
}

/* The slot of this hash. A new one replaces the first of those that were used least. */
static inline uint8_t *mix_claim(MixBucket *bucket, uint32_t hash) {
    int hits = mix_hits(bucket, mix_check(hash)), least = 1 << 16;
    if (hits) return bucket->slots[__builtin_ctz(hits)];
    for (int way = 0; way < MIX_WAYS; way++) {
        const uint8_t *slot = bucket->slots[way];
        int rank = ((slot[1] >> 4) + (slot[1] & 15) + (slot[0] != 0)) * MIX_WAYS + way;
        least = rank < least ? rank : least;
    }
    uint8_t *slot = memset(bucket->slots[least % MIX_WAYS], 0, 16);
    slot[0] = mix_check(hash);
    return slot;
}

/* The state after a bit. Counts within a block forget quickly; those of the dictionary keep their ratio. */
static inline uint8_t mix_next_state(int state, int bit, int forgets) {
    int same = bit ? state >> 4 : state & 15, other = bit ? state & 15 : state >> 4;
    if (forgets && other > 2) other = (other + 3) * 5 / 8 - (other == 3);
    if (same < 15) same++;
    else if (other) same = 13, other = other * 13 / 16;
    return (uint8_t)(bit ? same << 4 | other : other << 4 | same);
}

#endif
