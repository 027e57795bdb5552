/* Cuts the address space at every range's ends, and gives each piece to the first range that covers it. */
#include "core/modules/geo_ranges.h"

#include "os/memory.h"

#define LAST_ADDRESS (~(geo_address)0)

static int compare_addresses(const void *left, const void *right)
{
    geo_address a = *(const geo_address *)left, b = *(const geo_address *)right;
    return (a > b) - (a < b);
}

/* The piece that holds `address`. The first piece starts at 0. */
static size_t piece_of(const geo_address *starts, size_t count, geo_address address)
{
    size_t low = 0;
    while (count > 1) {
        size_t half = count / 2;
        if (starts[low + half] <= address)
            low += half;
        count -= half;
    }
    return low;
}

/* Fills `starts`, which has room for both ends of every range and one more, and returns their number. */
static size_t cut_pieces(geo_address *starts, const struct geo_range *ranges, size_t count)
{
    size_t cuts = 0;
    starts[cuts++] = 0;
    for (size_t i = 0; i < count; i++) {
        starts[cuts++] = ranges[i].first;
        if (ranges[i].last != LAST_ADDRESS)
            starts[cuts++] = ranges[i].last + 1;
    }
    qsort(starts, cuts, sizeof(*starts), compare_addresses);

    size_t pieces = 1;
    for (size_t i = 1; i < cuts; i++) {
        if (starts[i] != starts[pieces - 1])
            starts[pieces++] = starts[i];
    }
    return pieces;
}

/* `skip` leads from a piece that is taken towards the next free one; it is 0 for a free piece. */
static size_t next_free(size_t *skip, size_t piece)
{
    while (skip[piece]) {
        if (skip[skip[piece]])
            skip[piece] = skip[skip[piece]];
        piece = skip[piece];
    }
    return piece;
}

struct geo_index geo_index_build(struct pool *pool, const struct geo_range *ranges, size_t count)
{
    geo_address *starts = memory_raw((2 * count + 1) * sizeof(*starts));
    size_t pieces = cut_pieces(starts, ranges, count);
    starts = memory_resize(starts, pieces * sizeof(*starts));
    pool_cleanup(pool, free, starts);

    const struct str **values = POOL_ARRAY(pool, const struct str *, pieces);
    size_t *skip = memory_zeroed((pieces + 1) * sizeof(*skip));
    for (const struct geo_range *range = ranges; range < ranges + count; range++) {
        size_t piece = next_free(skip, piece_of(starts, pieces, range->first));
        for (; piece < pieces && starts[piece] <= range->last; piece = next_free(skip, piece)) {
            values[piece] = range->value;
            skip[piece] = piece + 1;
        }
    }
    free(skip);
    return (struct geo_index){starts, values, pieces};
}

const struct str *geo_index_find(const struct geo_index *index, geo_address address)
{
    return index->values[piece_of(index->starts, index->count, address)];
}
