/* Request targets and host names: checking, decoding and normalising. No I/O. */
#pragma once

#include "core/pool.h"

struct uri_parts {
    struct str path;  /* decoded, with "." and ".." resolved */
    struct str args;  /* absent without a "?" */
    bool was_escaped; /* the path had a % or a + */
};

/* Reads a target that starts with "/". Fails on a bad escape, a NUL, or a path that climbs above the root. */
bool uri_parse(struct pool *pool, struct str target, bool merge_slashes, struct uri_parts *parts);

/* For a URI that a backend or a page names: splits off the query and decodes the path, which it does not
 * normalise. Fails if the path is empty, or has a NUL or a ".." segment. */
bool uri_parse_internal(struct pool *pool, struct str uri, struct uri_parts *parts);

/* Whether a path has a ".." segment or a NUL. */
bool uri_is_unsafe(struct str path);

/* Whether variables have put a NUL or a ".." segment into a path that the configuration has as `written`. */
bool uri_became_unsafe(struct str path, struct str written);

/* Checks "host[:port]". `*host` is in lower case without a final dot; `*port` is absent if there is none. */
bool uri_parse_host(struct pool *pool, struct str authority, struct str *host, struct str *port);

/* The undecoded value of a query argument, ignoring the case of its name; or absent. */
struct str uri_argument(struct str args, struct str name);
