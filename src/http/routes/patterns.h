/* Matching a host and path against nghttpx's patterns, at a cost that does not grow with their number. */
#pragma once

#include "core/array.h"
#include "core/table.h"

struct route;

/* Strings to be found at one end of another. Only the lengths that occur are looked up, the longest first. */
struct affixes {
    struct table entries;
    ARRAY(size_t) lengths;
};

/* Zeroed, it is empty. Once it is filled, any thread may match. */
struct patterns {
    struct table hosts;
    struct affixes host_suffixes, any_host;
};

/* `pattern` is normalised, is not there yet, and lasts as long as `pool`. */
void patterns_add(struct patterns *patterns, struct pool *pool, struct str pattern, const struct route *route);
/* Takes a lower-case host and a normalised path without its query. Returns NULL if nothing matches. */
const struct route *patterns_match(const struct patterns *patterns, struct str host, struct str path);
