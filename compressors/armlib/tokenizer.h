/* The table of layouts, and one entry to their tokenizers. `data` is the block, followed by PADDING zeros.
 *
 * A tokenizer `name` is four functions, where p points to the unit at s->at:
 *     name_expect(s, p)           sets the unit's kind, hint, notes and topic from what came before it
 *     name_length(s, tokens)      how many tokens it has; given only the first few, any number above theirs
 *     name_read(s, p, &size)      gives its tokens, and its size in bytes
 *     name_write(s, p, tokens)    the reverse, for any tokens; gives the size, from 1 to PADDING
 */
#pragma once
#include "a32.h"
#include "a64.h"
#include "data.h"
#include "mips.h"
#include "riscv.h"
#include "text.h"
#include "thumb.h"
#include "x86.h"

/* Layout, tokenizer, trees. Models store a layout's place in this list, so new ones go last.
 * A model has a tree for each kind of unit and each place in it: tree number kind * 8 + place. */
#define EACH_LAYOUT(X) \
    X(PAPER, paper, 8) X(A32, a32, 24) X(THUMB, thumb, 24) X(A64, a64, 8) X(WORDS, words, 16) X(BYTES, bytes, 2) \
    X(WORDS_BIG, words_big, 16) X(TEXT, script, 2) X(MIPS, mips, 8) X(MIPSEL, mipsel, 8) X(RISCV, riscv, 8) \
    X(X86_64, x86_64, 64) X(I386, x86_32, 64)

#define LAYOUT_NAME(layout, name, trees) layout,
#define LAYOUT_TREES(layout, name, trees) trees,
enum { EACH_LAYOUT(LAYOUT_NAME) LAYOUTS };
static const uint8_t TREES[LAYOUTS] = {EACH_LAYOUT(LAYOUT_TREES)};

INLINE int is_bytewise(int layout) { return layout == BYTES || layout == TEXT; }

/* These are called once for several tokens. Inline, all tokenizers would be compiled into every loop. */
#define SHARED static __attribute__((noinline))

SHARED void unit_expect(Scanner *s, int layout, const uint8_t *data) {
#define EXPECT(layout, name, trees) case layout: name##_expect(s, data + s->at); break;
    switch (layout) { EACH_LAYOUT(EXPECT) }
#undef EXPECT
}

SHARED uint32_t unit_read(Scanner *s, int layout, const uint8_t *data) {
    uint32_t tokens = 0, size = 1;
#define READ(layout, name, trees) case layout: tokens = name##_read(s, data + s->at, &size); break;
    switch (layout) { EACH_LAYOUT(READ) }
#undef READ
    s->at += size;
    return tokens;
}

SHARED void unit_write(Scanner *s, int layout, uint8_t *data, uint32_t tokens) {
    uint32_t size = 1;
#define WRITE(layout, name, trees) case layout: size = name##_write(s, data + s->at, tokens); break;
    switch (layout) { EACH_LAYOUT(WRITE) }
#undef WRITE
    s->at += size;
}

INLINE uint32_t unit_length(const Scanner *s, int layout, uint32_t tokens) {
#define LENGTH(layout, name, trees) case layout: return name##_length(s, tokens);
    switch (layout) { EACH_LAYOUT(LENGTH) }
#undef LENGTH
    return 8;
}
