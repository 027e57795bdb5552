/* Flattens overlapping ranges of addresses into a sorted list for binary search. */
#pragma once

#include "core/array.h"

typedef unsigned __int128 geo_address;

struct geo_range {
    geo_address first, last;
    const struct str *value; /* NULL leaves a hole */
};

struct geo_index {
    const geo_address *starts; /* each piece runs up to the next one */
    const struct str *const *values;
    size_t count;
};

/* Where ranges overlap, the one that comes first in `ranges` wins. */
struct geo_index geo_index_build(struct pool *pool, const struct geo_range *ranges, size_t count);
const struct str *geo_index_find(const struct geo_index *index, geo_address address);
