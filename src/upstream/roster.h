/* The inside of a group's state, for src/upstream/ alone.
 *
 * A peer is an address with its health. A roster seats the peers for picking; an edit builds a new one aside and
 * swaps it in. Unless a comment says otherwise, all of this is used under the state's `lock`. */
#pragma once

#include "core/table.h"
#include "upstream/peers.h"
#include "upstream/rotation.h"

#include <pthread.h>

/* Weights are scaled by this, so that slow start can raise a weight of 1 in steps. */
#define FULL_SHARE 1024
/* The primary peers, the backups, and further SRV priorities. */
#define ROSTER_MAX_TIERS 8
#define PEER_REASON_SIZE 192

enum probe_verdict { VERDICT_HEALTHY, VERDICT_CHECKING, VERDICT_UNHEALTHY };

/* How one peer stands with one probe. */
struct probe_score {
    enum probe_verdict verdict;
    uint32_t passes, fails; /* in a row */
    uint64_t probed_at;
};

struct probe_rule {
    uint64_t key; /* the same across reloads */
    bool essential;
};

typedef ARRAY(struct probe_rule) probe_rule_array;

struct peer_health {
    uint32_t fails; /* towards max_fails */
    uint32_t connect_fails;
    uint64_t failed_at, window_start;
    uint64_t backoff_until;
    uint64_t ill_since, recovered_at;
    bool has_fallen;
};

/* For balancers that go by time. */
struct peer_timing {
    uint64_t average; /* in 1/16 ms */
    uint64_t touched_at;
    bool is_known;
    uint32_t pending;
    uint64_t pending_starts; /* summed */
};

struct peer {
    struct seat *seat; /* NULL once it has left the group */
    uint32_t active;
    uint32_t holds; /* it is freed when it has no seat, is not active and is not held */
    uint64_t selected_at;
    struct peer_health health;
    struct peer_statistics statistics;
    struct peer_timing timing;
    struct probe_score *scores; /* one for each of the roster's probes */
    char reason[PEER_REASON_SIZE];

    /* These never change, and need no lock. */
    uint64_t serial;
    struct str id;  /* for sticky sessions */
    struct str key; /* all that makes it this peer */
    struct destination destination;
    char strings[];
};

struct seat {
    struct peer *peer;
    const struct upstream_server *server;
    struct tier *tier;
    uint32_t team, place; /* in the tier, and in the team */
    uint32_t weight;
    uint32_t share;   /* the weight times FULL_SHARE, or less during slow start */
    uint32_t penalty; /* weight lost to failures, which comes back by one with each round */
    enum peer_condition condition;
    bool is_tried;       /* by the request that is picking */
    bool is_open;        /* a balancer may choose it */
    bool is_full;        /* it would be open but for max_conns */
    uint64_t weight_end; /* the sum of the tier's weights up to and with this one */
    int64_t credit;      /* see struct turn */
    struct seat *twin;   /* the same server in the other IP family */
    struct seat *next_with_id;
    struct link recovering;
};

/* The servers with one `group=`. */
struct team {
    uint32_t weight;
    ARRAY(struct seat *) seats;
    struct rotation rotation;
};

/* Peers that share the load. A tier is used only when those before it have nobody. */
struct tier {
    struct seat *seats;
    uint32_t count, open;
    uint64_t total_weight;
    ARRAY(struct team) teams;
    struct rotation rotation; /* of the teams */
    struct list recovering;   /* open seats with a penalty */
    struct table ids;
    const void *index; /* the balancer's */
};

/* What a plan says about the group as a whole. */
struct roster_settings {
    const struct upstream_plan *source; /* only to compare with: it may be gone */

    struct str name;
    const struct balancer *balancer; /* NULL for round robin */
    bool is_sticky, allows_tls;
    struct str salt; /* in the keys of `ids`; absent for none */
    uint64_t max_backoff;
    size_t max_peers;
    probe_rule_array probes;
};

struct roster {
    struct pool *pool;
    struct roster_settings settings;
    upstream_server_array servers;
    struct seat *seats; /* tier by tier */
    uint32_t count;
    uint32_t candidates; /* those not marked down */
    uint32_t secure;     /* the candidates whose server has `tls` */
    uint32_t full;
    uint32_t unanswered; /* servers that wait for their first DNS answer */
    uint64_t review_at;  /* when time alone next changes a seat */
    /* Since the queue was last served: a seat has changed other than by filling up; one that drains has room. */
    bool has_news, has_news_for_sessions;
    unsigned tier_count;
    struct tier *tiers;
};

struct upstream_state {
    pthread_mutex_t lock;
    struct roster *roster;
    struct list queue;
    size_t queued;
    struct list watches;

    pthread_mutex_t edit_lock; /* taken before `lock`; either one keeps `roster` in place */
    uint64_t last_serial;      /* under edit_lock */
    atomic_uint refs;
};

static inline void peers_lock(struct upstream_state *state)
{
    pthread_mutex_lock(&state->lock);
}

static inline void peers_unlock(struct upstream_state *state)
{
    pthread_mutex_unlock(&state->lock);
}

/* Tells every watch. */
void peers_notify(struct upstream_state *state);

/* Frees the peer if nothing needs it any more. */
void peer_free_if_unused(struct peer *peer);
/* Gives back one of `holds`, without `lock`. */
void peer_drop(struct upstream_state *state, struct peer *peer);

/* Editing, without `lock`. A draft has the settings and servers of the present roster, for the caller to change.
 * Other editors wait until it is committed or discarded. */
struct roster *roster_draft(struct upstream_state *state);
void roster_commit(struct upstream_state *state, struct roster *draft);
void roster_discard(struct upstream_state *state, struct roster *draft);
struct roster *roster_create(void);
void roster_destroy(struct roster *roster);

#define SALTED_ID_SIZE 33

/* An id as clients present it: itself, or with a salt the hex MD5 of both. It needs no lock. */
struct str salted_id(struct str id, struct str salt, char out[SALTED_ID_SIZE]);
