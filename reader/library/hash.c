#include "hash.h"

enum { CHUNK = 128, ROUNDS = 12, DIGEST_SIZE = 4 };

static const uint64_t START[8] = {0x6A09E667F3BCC908, 0xBB67AE8584CAA73B, 0x3C6EF372FE94F82B, 0xA54FF53A5F1D36F1,
                                  0x510E527FADE682D1, 0x9B05688C2B3E6C1F, 0x1F83D9ABFB41BD6B, 0x5BE0CD19137E2179};

/* A hexadecimal digit is an index, the first on top: the order in which each round takes the chunk's words, and
 * the four words of the state that each step of a round mixes. */
static const uint64_t ORDERS[10] = {0x0123456789ABCDEF, 0xEA489FD61C02B753, 0xB8C052FDAE367194, 0x7931DCBE265A40F8,
                                    0x905724AFE1BC683D, 0x2C6A0B834D75FE19, 0xC51FED4A0763928B, 0xDB7EC13950F4862A,
                                    0x6FE9B308C2D714A5, 0xA2847615FB9E3CD0};
static const uint16_t STEPS[8] = {0x048C, 0x159D, 0x26AE, 0x37BF, 0x05AF, 0x16BC, 0x278D, 0x349E};

static inline uint64_t rotate(uint64_t word, int bits) { return word >> bits | word << (64 - bits); }

static void absorb(uint64_t *digest, const uint8_t *chunk, size_t size, size_t total, int is_last) {
    uint64_t words[16] = {0}, state[16];
    for (size_t i = 0; i < size; i++) words[i / 8] |= (uint64_t)chunk[i] << i % 8 * 8;
    memcpy(state, digest, sizeof START), memcpy(state + 8, START, sizeof START);
    state[12] ^= total, state[14] ^= -(uint64_t)is_last;
    for (int round = 0; round < ROUNDS; round++) {
        uint64_t order = ORDERS[round < 10 ? round : round - 10];
        for (int step = 0; step < 8; step++, order <<= 8) {
            const int at = STEPS[step];
            uint64_t *a = state + (at >> 12), *b = state + (at >> 8 & 15), *c = state + (at >> 4 & 15), *d = state + (at & 15);
            *a += *b + words[order >> 60], *d = rotate(*d ^ *a, 32);
            *c += *d, *b = rotate(*b ^ *c, 24);
            *a += *b + words[order >> 56 & 15], *d = rotate(*d ^ *a, 16);
            *c += *d, *b = rotate(*b ^ *c, 63);
        }
    }
    for (int i = 0; i < 8; i++) digest[i] ^= state[i] ^ state[i + 8];
}

uint32_t tncfs_hash_name(const uint8_t *name, size_t size) {
    uint64_t digest[8];
    size_t done = 0;
    memcpy(digest, START, sizeof START);
    digest[0] ^= 0x01010000 | DIGEST_SIZE;
    for (; size - done > CHUNK; done += CHUNK) absorb(digest, name + done, CHUNK, done + CHUNK, 0);
    absorb(digest, name + done, size - done, size, 1);
    return (uint32_t)digest[0];
}
