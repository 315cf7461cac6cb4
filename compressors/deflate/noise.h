/* An upper bound, in bits, on what deflate can save in one block: by its matches, and by its Huffman code. */

#include <stdint.h>
#include <string.h>

enum {
    LARGEST = 4096,
    /* A block with its own code starts with 17 bits and five code lengths of 3 bits. Then come 257 lengths,
       where a run of six takes 3 bits or more. A block with the fixed code saves nothing on literals. */
    LEAST_HEADER = 17 + 15 + 128,
    /* Each three bytes that were seen before may vanish in a match. */
    REPEAT = 24,
    HASH_BITS = 14,
    COMMON = 64, /* no byte value occurs this often in noise */
};

static inline uint32_t three_at(const uint8_t *data) {
    static const union { uint8_t bytes[4]; uint32_t word; } mask = {{255, 255, 255, 0}};
    uint32_t word;
    memcpy(&word, data, 4);
    return word & mask.word;
}

/* A collision hides about one repeat in ten. REPEAT makes up for that: a match costs bits too. */
static int count_repeats(const uint8_t *data, size_t size) {
    uint16_t latest[1 << HASH_BITS] = {0};
    int repeats = 0;
    for (size_t at = 1; at + 4 <= size; at++) {
        const uint32_t three = three_at(data + at);
        uint16_t *slot = &latest[three * 0x9E3779B1u >> (32 - HASH_BITS)];
        repeats += three_at(data + *slot) == three;
        *slot = at;
    }
    return repeats;
}

/* Code space is limited, so put a price on it, and let each byte value pick its length alone. At any price,
   the sum of their gains is at least that of the best code. This one is near the tightest for noise. */
static double most_from_code(const uint8_t *data, size_t size) {
    uint16_t counts[256] = {0}, values[COMMON] = {0}; /* by byte value, and by count */
    for (size_t at = 0; at < size; at++) counts[data[at]]++;
    for (int value = 0; value < 256; value++) {
        if (counts[value] >= COMMON) return LEAST_HEADER + 1;
        values[counts[value]]++;
    }
    const double price = size * 1.35 / 256;  /* of the space that a code of 8 bits takes */
    double total = values[0] * (price + 1); /* an absent value shortens the header too */
    for (int count = 1; count < COMMON; count++) {
        for (double step = price; count > step; step *= 2) total += values[count] * (count - step);
        for (double step = price / 2; count < step; step /= 2) total += values[count] * (step - count);
    }
    return total;
}

static int cannot_shrink(const uint8_t *data, size_t size) {
    if (size < 4 || size > LARGEST) return 0;
    const double left = LEAST_HEADER - most_from_code(data, size);
    /* With the fixed code, about 44% of the literals take 9 bits, which outweighs so few matches. */
    return left >= 0 && REPEAT * count_repeats(data, size) <= left;
}
