/* Looks a host name up among exact names and wildcards, for server_name, map and valid_referers. */
#pragma once

#include "core/table.h"

/* Zero it and set `pool`. */
struct hostnames {
    struct pool *pool;
    struct table exact, leading, trailing;
};

enum hostnames_result { HOSTNAME_ADDED, HOSTNAME_CONFLICT, HOSTNAME_INVALID };

/* Takes "a.example", "*.example", ".example" and "www.*", in any case. The first value for a name stays. */
enum hostnames_result hostnames_add(struct hostnames *names, struct str pattern, void *value);

/* `name` is in lower case. Exact names win, then the longest leading wildcard, then the longest trailing one. */
void *hostnames_find(const struct hostnames *names, struct str name);
