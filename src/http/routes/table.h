/* A set of routes with their groups. One thread builds it; once started it is immutable and shared. */
#pragma once

#include "http/routes/line.h"
#include "http/routes/patterns.h"

struct route {
    struct str pattern;
    struct route_options options;
    const struct script *script; /* or NULL */
    upstream_server_array servers;
    struct upstream *group; /* once started */
};

/* What a `routes` block says besides its backends. */
struct route_settings {
    struct str name;
    struct cycle *cycle;
    const struct scope *scope;
    const struct template *client_address; /* the key of affinity=ip */
    struct keepalive keepalive;
    int64_t https_port;
    unsigned family; /* of the addresses that names get at load time; AF_UNSPEC for both */
    bool matches_sni, ignores_script_errors;
};

struct route_table {
    struct pool *pool;
    atomic_uint refs;
    atomic_bool is_claimed;                /* a loop has taken on its groups' background work */
    size_t pattern_count;                  /* over all lines, repeats included */
    const struct route_settings *settings; /* not to be used once its cycle has gone */
    struct table by_pattern;
    ARRAY(struct route *) routes;
    struct patterns patterns;
    struct table groups; /* by all that defines them; routes with the same backends share one */
};

/* With one reference. */
struct route_table *route_table_create(const struct route_settings *settings);
struct route_table *route_table_hold(struct route_table *table);
/* It takes NULL too. */
void route_table_release(struct route_table *table);

/* These return absent, or what is wrong, which lasts as long as the table. */

/* Adds a `backend` line. Without `cf` it looks up no name and loads no script. */
struct str route_table_add(struct route_table *table, struct str text, struct conf *cf);
struct str route_table_check(const struct route_table *table);

/* Makes the groups. Those that `previous`, which may be NULL, defines alike keep their peers' health. */
void route_table_start(struct route_table *table, const struct route_table *previous);
