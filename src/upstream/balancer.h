/* What a balancing method implements, and the helpers that the methods share. */
#pragma once

#include "core/template.h"
#include "upstream/roster.h"

#define IN_GROUP (IN_UPSTREAM | IN_STREAM_UPSTREAM)

/* How often a balancer draws again before it leaves the pick to round robin. */
#define BALANCER_MAX_REDRAWS 20

enum timing { TIMING_NONE, TIMING_CONNECT, TIMING_HEADER, TIMING_LAST_BYTE };

/* A method with its arguments. Zeroed, it is round robin. */
struct balancing {
    const struct balancer *balancer;
    const struct template *key;
    enum timing timing;
    bool counts_inflight;
};

/* Names a seat without holding it. Once the roster has changed, the peer is found by its serial. */
struct ticket {
    uint32_t seat;
    uint64_t serial; /* of its peer; 0 for nobody */
};

/* What one request asks of a group, and what it got. It does not change while the request is queued. */
struct choice {
    const struct balancing *balancing;
    struct str key;
    uint32_t hash;
    struct str wanted, salt; /* the id that the client's session names, if any */
    bool is_strict;          /* no other peer will do */
    bool needs_plain;        /* peers whose server has `tls` will not do */
    struct ticket preferred;
    ARRAY(struct ticket) tried;

    struct peer *peer; /* counted as active, until peers_give_back() */
    struct ticket ticket, twin;
    uint32_t candidates;
    uint64_t picked_at;
    bool is_wanted;  /* the peer has the wanted id */
    bool is_suspect; /* it had failures on its record */
    bool is_timed;   /* its time is still to be taken */
};

struct balancer {
    /* Optional, without the lock: sets the choice's key and hash. */
    void (*prepare)(struct choice *choice, struct context *ctx);
    /* Optional, without the lock: makes tier->index from the seats' weights and their peers' destinations. */
    const void *(*index)(const struct tier *tier, struct pool *pool);
    /* Under the lock, for a tier with an open seat: returns one, or NULL to leave it to round robin. */
    struct seat *(*pick)(const struct tier *tier, const struct choice *choice);
    bool goes_by_key;
};

/* For a directive's setter: makes this the method of the upstream block in hand. */
void balancer_choose(struct conf *cf, struct balancing balancing);
/* Reads "header", "last_byte" and the like, as the realm names them; TIMING_NONE for anything else. */
enum timing balancer_parse_timing(const struct conf *cf, struct str text);
/* NULL, or why the server cannot be in a group with this balancer, which is NULL for round robin. */
const char *balancer_refuses(const struct balancer *balancer, const struct upstream_server *server);

/* The seat that `number`, modulo the total weight, falls on. */
struct seat *tier_seat_at(const struct tier *tier, uint64_t number);

/* What a seat would have to bear, by its weight: connections, or with a timing those times its average time. */
double seat_load(const struct seat *seat, const struct balancing *balancing);
/* The open seat with the least load; equals take turns. */
struct seat *tier_least_loaded(const struct tier *tier, const struct choice *choice);
/* Keep the times behind seat_load(). A negative `elapsed` says that the try has none to tell. */
void timing_start(struct peer *peer, uint64_t now);
void timing_finish(struct peer *peer, uint64_t started, int64_t elapsed);
/* Whether `elapsed` is above the peer's average. */
bool timing_is_exceeded(const struct peer *peer, uint64_t elapsed);

/* Smooth weighted round robin among whichever seats are offered. Start it zeroed. */
struct turn {
    struct seat *best;
    int64_t total;
};

static inline void turn_offer(struct turn *turn, struct seat *seat)
{
    seat->credit += seat->share;
    turn->total += seat->share;
    if (!turn->best || seat->credit > turn->best->credit)
        turn->best = seat;
}

/* NULL if none was offered. */
static inline struct seat *turn_take(const struct turn *turn)
{
    if (turn->best)
        turn->best->credit -= turn->total;
    return turn->best;
}
