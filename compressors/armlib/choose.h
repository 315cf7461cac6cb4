/* Chooses a dictionary's pieces: again and again the block that has, for its length, the most runs of
 * units which other blocks have too and the dictionary still lacks.
 */
#pragma once
#include <stdlib.h>

#include "stream.h"

enum { RUN_BITS = 22, RUN_SAMPLING = 4 };
enum { MOST_HOLDERS = 8 }; /* The trees learn a run that is more common anyway. */
enum { SMALLNESS = 100 };  /* Units that are added to a block's length, for its entry in the model. */

typedef struct { uint32_t first, count, units; float worth; } Offer;

typedef struct {
    uint8_t holders[1 << RUN_BITS]; /* By a run's hash: the blocks that have it. */
    uint16_t latest[1 << RUN_BITS]; /* 1 + the last of them. */
    Reader reader;
} Market;

/* Appends the hashes of a sample of the block's distinct runs to `runs`. */
static void make_offer(Market *m, int layout, const Job *job, uint16_t number, Offer *offer, uint32_t *runs) {
    const int step = is_bytewise(layout) ? 5 : 13; /* So a run is 13 bytes, or 5 units. */
    uint64_t run_so_far = 0;
    Context *c = &m->reader.context;
    reader_start(&m->reader, NULL, job->block, job->size, job->offset);
    while (c->scanner.at < job->size) {
        unit_expect(&c->scanner, layout, m->reader.data);
        uint32_t tokens = unit_read(&c->scanner, layout, m->reader.data);
        run_so_far = (run_so_far << step) + hash32(tokens ^ tokens >> 24), offer->units++;
        uint32_t key = stir(run_so_far ^ run_so_far >> 32), run = key >> (30 - RUN_BITS);
        if (key >> 30 || m->latest[run] == number + 1 || offer->count == job->size / 2) continue;
        m->latest[run] = number + 1, m->holders[run] += m->holders[run] < 255;
        runs[offer->first + offer->count++] = run;
    }
}

static float offer_worth(const Market *m, const Offer *offer, const uint32_t *runs) {
    uint32_t others = 0;
    for (uint32_t i = 0; i < offer->count; i++) {
        uint32_t holders = m->holders[runs[offer->first + i]];
        others += holders > MOST_HOLDERS ? MOST_HOLDERS : holders ? holders - 1 : 0;
    }
    return (float)others * RUN_SAMPLING / (offer->units + SMALLNESS);
}

/* Fills `chosen` with the numbers of blocks of at most `room` bytes in all, best first. A block must have
 * `least` runs in other blocks for each of its units. Gives how many, or -1 for lack of memory, and adds
 * their units to *units. `count` is below 65,535. */
static long choose_pieces(int layout, const Job *jobs, size_t count, uint32_t room, float least, uint32_t *chosen, uint32_t *units) {
    Market *m = calloc(1, sizeof *m);
    Offer *offers = calloc(count + 1, sizeof *offers);
    uint32_t *runs = malloc((count + 1) * (BLOCK / 2) * sizeof *runs);
    long taken = m && offers && runs ? 0 : -1;
    for (size_t i = 0; i < count && !taken; i++) {
        make_offer(m, layout, jobs + i, i, offers + i, runs);
        offers[i].worth = 1e9f, offers[i + 1].first = offers[i].first + offers[i].count;
    }
    /* Worth only falls, so an old figure is a bound, and a falling bar stands in for a heap. */
    for (float bar = 16; bar >= least && taken >= 0; bar *= 0.93f) {
        for (size_t i = 0; i < count && taken < MAX_PIECES; i++) {
            Offer *offer = offers + i;
            if (offer->worth < bar || jobs[i].size > room || *units + offer->units > most_units(layout)) continue;
            if ((offer->worth = offer_worth(m, offer, runs)) < bar) continue;
            for (uint32_t k = 0; k < offer->count; k++) m->holders[runs[offer->first + k]] = 0;
            chosen[taken++] = i, room -= jobs[i].size, *units += offer->units, offer->worth = 0;
        }
    }
    free(m), free(offers), free(runs);
    return taken;
}
