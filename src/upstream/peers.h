/* The run-time side of a group: its peers, their health and their statistics. All loops share it, and it outlives
 * reloads. This is its interface for edits and reports; any thread may call. */
#pragma once

#include "core/latency.h"
#include "upstream/server.h"

/* With one reference and no peers. */
struct upstream_state *peers_create(void);
struct upstream_state *peers_hold(struct upstream_state *state);
void peers_release(struct upstream_state *state);

/* Edits. Peers whose address stays keep their health and statistics. A live edit outlives a reload, unless that
 * changes or removes the configuration line which the edit overrides. */

/* Makes the state what the group's plan says. */
void peers_apply(const struct upstream *group);
/* The same, with these live edits instead of the state's own, unless `edits` is NULL. */
void peers_apply_edits(const struct upstream *group, const upstream_server_array *edits);
/* Adds a finished server, or replaces those of the same name. A host name is looked up as with `resolve`.
 * Returns NULL, or what is wrong. */
const char *peers_put_server(struct upstream_state *state, const struct upstream_server *server);
/* Returns false if there is none of that name. */
bool peers_remove_server(struct upstream_state *state, struct str name);
/* A copy of the present servers, and with `removed_too` of those that a live edit has removed. */
upstream_server_array peers_servers(struct upstream_state *state, struct pool *pool, bool removed_too);

/* Goes back to such a copy, taken with `removed_too`. */
void peers_restore_servers(struct upstream_state *state, const upstream_server_array *servers);

/* From the best to the worst. */
enum peer_condition {
    PEER_UP,
    PEER_DRAINING,    /* takes only sticky sessions */
    PEER_BUSY,        /* at max_conns */
    PEER_UNAVAILABLE, /* rests after failures */
    PEER_CHECKING,    /* waits for an essential probe */
    PEER_UNHEALTHY,   /* by a probe, or by `fall` */
    PEER_DOWN,
};

const char *peer_condition_name(enum peer_condition condition);

struct response_count {
    unsigned status;
    uint64_t count;
};

/* Times of day are wall milliseconds, and 0 means never. */
struct peer_statistics {
    uint64_t selected, last_selected;
    uint64_t bytes_sent, bytes_received;
    struct response_count *responses;
    unsigned response_kinds;
    struct latency latency; /* to the head of a response, or to a stream's first byte */
    uint64_t fails;
    uint64_t outages;      /* how often it has become unavailable or unhealthy */
    uint64_t downtime;     /* in milliseconds */
    uint64_t outage_start; /* 0 unless it is in one */
    uint64_t probes, probe_fails, last_probe;
};

struct peer_report {
    struct str name, server, id;
    struct str reason; /* for the present outage, or empty */
    enum peer_condition condition;
    bool backup;
    uint32_t weight, max_conns, active;
    struct peer_statistics statistics;
};

struct peers_report {
    ARRAY(struct peer_report) peers;
    size_t queued;
};

struct peers_report peers_report(struct upstream_state *state, struct pool *pool);

/* Calls `on_change` on the caller's loop, in a later turn, after the servers or peers have changed or one has
 * fallen. Stop it on that loop. */
struct peers_watch *peers_watch_start(struct upstream_state *state, void (*on_change)(void *owner), void *owner);
void peers_watch_stop(struct peers_watch *watch);
