/* Cache-Control and CDN-Cache-Control, parsed. */
#pragma once

#include "http/fields.h"

/* RFC 9111 lets any larger number of seconds count as this. */
#define CONTROL_FOREVER ((int64_t)1 << 31)

enum control_directive {
    /* These have a number of seconds. */
    CONTROL_MAX_AGE,
    CONTROL_S_MAXAGE,
    CONTROL_STALE_WHILE_REVALIDATE,
    CONTROL_STALE_IF_ERROR,
    CONTROL_MAX_STALE,
    CONTROL_MIN_FRESH,

    CONTROL_NO_CACHE,
    CONTROL_NO_STORE,
    CONTROL_PRIVATE,
    CONTROL_PUBLIC,
    CONTROL_MUST_REVALIDATE,
    CONTROL_PROXY_REVALIDATE,
    CONTROL_MUST_UNDERSTAND,
    CONTROL_ONLY_IF_CACHED,
    CONTROL_DIRECTIVES,
};

/* Zeroed, it says nothing. Of a repeated directive the first counts, and a malformed number is 0. */
struct cache_control {
    unsigned present;
    uint32_t seconds[CONTROL_NO_CACHE];
};

static inline bool control_has(const struct cache_control *control, enum control_directive directive)
{
    return control->present >> directive & 1;
}

static inline uint64_t control_ms(const struct cache_control *control, enum control_directive directive)
{
    return (uint64_t)control->seconds[directive] * 1000;
}

/* Digits only, up to CONTROL_FOREVER; otherwise -1. */
int64_t control_parse_seconds(struct str text);

struct cache_control control_of(const struct fields *fields);
/* Reads CDN-Cache-Control. Returns false if there is none, or it is malformed and so to be ignored (RFC 9213). */
bool control_for_cdn(const struct fields *fields, struct cache_control *control);
