/* Finds the known name nearest to a mistyped one, for "did you mean". */
#pragma once

#include "core/pool.h"

/* Set `typed`, and leave the rest zeroed. */
struct suggestion {
    struct str typed;
    struct str best; /* absent while nothing is near enough */
    unsigned distance;
};

/* `candidate` must last as long as the suggestion. */
void suggestion_offer(struct suggestion *suggestion, struct str candidate);

/* ` (did you mean "NAME"?)` with `sigil` before the name, or "". */
const char *suggestion_text(const struct suggestion *suggestion, struct pool *pool, const char *sigil);
