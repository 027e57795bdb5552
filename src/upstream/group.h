/* What a group is made from, for the modules that add to groups and for code that builds them at run time. */
#pragma once

#include "upstream/queue.h"

/* A way of keeping a client with its peer. Its functions run on the request's loop, without the lock. */
struct sticky_method {
    /* Sets choice->wanted, unless the session's peer is unknown. Returns whether the client named a session. */
    bool (*find)(const struct sticky_method *method, const struct attempt *attempt, struct choice *choice);
    /* Optional: the peer with this id has answered, or with `is_over` has finished. */
    void (*bind)(const struct sticky_method *method, const struct attempt *attempt, struct str id, bool is_over);
    /* Optional: the Set-Cookie value for an id, salted already. */
    struct str (*cookie)(const struct sticky_method *method, struct context *ctx, struct str id);
};

/* The settings of an upstream block, and all that a group is made from. */
struct upstream_plan {
    upstream_server_array servers;
    struct balancing balancing;
    struct stickiness {
        const struct sticky_method *method;
        const struct template *secret;
        bool is_strict;
    } sticky;
    struct keepalive keepalive;
    struct queue_limits queue;
    uint64_t max_backoff;
    bool resolves_all;
    bool allows_tls; /* its users are ready for servers that have `tls` */
    struct upstream_zone {
        struct str name;
        size_t size;
    } zone;
    probe_rule_array probes;
    const struct scope *scope; /* whose resolver and error_log apply */
};

MODULE_CONF(upstream, struct upstream_plan)

typedef ARRAY(struct upstream *) upstream_array;

/* A realm's groups: first its blocks, which have a `scope`, then those made for addresses. Complete once this
 * module's finish hook has run. */
const upstream_array *upstream_groups(const struct cycle *cycle, enum realm realm);
/* The group that an endpoint names, or NULL. Any thread may call. */
struct upstream *upstream_find(const struct cycle *cycle, enum realm realm, const struct endpoint *endpoint,
                               uint16_t default_port);
/* Whether the calling loop is the one that does the group's background work. */
bool upstream_is_at_home(const struct upstream *group, const struct cycle *cycle);

/* Building a group at run time:
 *
 * 1. Fill a plan, starting from a copy of *upstream_conf(scope), with finished servers; set `resolve` on names.
 * 2. Call upstream_create(), with the state of the group that it replaces if there is one.
 * 3. On one loop, run keeper_start() and in the end keeper_stop().
 *
 * The group and its plan live in `pool`, which must outlast the keeper and every attempt. Its users must have their
 * TLS settings loaded. Any thread may call. */
struct upstream *upstream_create(struct pool *pool, struct str name, struct upstream_plan *plan,
                                 struct upstream_state *state);

/* A group's background work: it follows DNS, and tries fallen peers until they rise. */
struct keeper *keeper_start(const struct upstream *group);
void keeper_stop(struct keeper *keeper);
