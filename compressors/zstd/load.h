/* What lies between tncfs and the zstd library: a model's list of dictionaries, and the headers that a payload
 * is stored without.
 */
#pragma once
#include "../support/portable.h"

enum { MAX_DICTIONARIES = 16, MAX_DICTIONARY_SIZE = 1 << 20, MAX_MODEL_SIZE = 4 << 20 };
enum { HEADERS_SIZE = 9, MAX_BODY = 8192 };

typedef struct {
    uint32_t count;
    const uint8_t *contents[MAX_DICTIONARIES];
    uint32_t sizes[MAX_DICTIONARIES];
} Dictionaries;

/* The content is an unpacked, untrusted model. Gives NULL, or what is wrong with it. */
static const char *parse_dictionaries(Dictionaries *found, const uint8_t *content, size_t size) {
    Cursor cursor = {content, size, 0};
    for (found->count = 0; cursor.left && found->count < MAX_DICTIONARIES; found->count++) {
        const uint32_t length = found->sizes[found->count] = take_number(&cursor, 4);
        if (!length || length > MAX_DICTIONARY_SIZE) return "a dictionary's size is impossible";
        found->contents[found->count] = take_bytes(&cursor, length);
    }
    return !found->count || cursor.broken || cursor.left ? WRONG_SIZE : NULL;
}

/* Makes a payload of a model with `count` dictionaries a frame of one compressed block. `frame` has room for
 * HEADERS_SIZE + MAX_BODY bytes. Gives the frame's size, or 0 if the payload is malformed. */
static size_t make_frame(uint8_t *frame, uint32_t *dictionary, uint32_t count, const uint8_t *payload, size_t size) {
    static const uint8_t header[] = {0x28, 0xB5, 0x2F, 0xFD, 0, 11 << 3}; /* A 2 MiB window reaches any dictionary. */
    Cursor body = {payload, size, 0};
    *dictionary = take_number(&body, count > 1);
    if (body.broken || body.left > MAX_BODY || (count > 1 && *dictionary >= count)) return 0;
    const uint32_t last_and_compressed = 5, block_header = body.left << 3 | last_and_compressed;
    memcpy(frame, header, sizeof header);
    for (int i = 0; i < 3; i++) frame[sizeof header + i] = block_header >> 8 * i;
    memcpy(frame + HEADERS_SIZE, body.at, body.left);
    return HEADERS_SIZE + body.left;
}
