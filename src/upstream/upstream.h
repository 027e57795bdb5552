/* Groups of backends, and one request's or session's way through them. It knows no HTTP. */
#pragma once

#include "core/conf.h"
#include "core/context.h"
#include "event/loop.h"

/* How many idle connections each loop keeps for a group, and for how long. */
struct keepalive {
    int64_t connections;
    bool local; /* locations do not share them */
    int64_t requests;
    uint64_t lifetime, timeout;
};

/* What a group shows its users. It belongs to a cycle; its peers and their health outlive that. */
struct upstream {
    struct str name;
    uint64_t identity;          /* the same across reloads */
    const struct scope *scope;  /* of its block; NULL for the group made for a bare address */
    struct keepalive keepalive; /* zeroed without a block */
    struct upstream_plan *plan; /* complete when the load ends; see upstream/group.h */
    struct upstream_state *state;
};

enum peer_protocol { PEER_PROTOCOL_DEFAULT, PEER_PROTOCOL_HTTP1, PEER_PROTOCOL_HTTP2 };

/* Where one try goes. Valid until the attempt moves on or ends. */
struct destination {
    struct addr addr;
    struct str name;   /* the address as text */
    struct str server; /* as the configuration names it */
    /* What the server's own line says, overriding the location. */
    enum peer_protocol protocol;
    bool tls, upgrade_scheme;
    struct str sni;
};

enum sticky_status { STICKY_UNUSED, STICKY_NEW, STICKY_HIT, STICKY_MISS };

/* One try, for the $upstream_* variables and statistics. The attempt creates it in the context's pool, appends it
 * to the context's list, and sets `name`, `started` and `queue_time`; the caller fills in the rest. */
struct upstream_try {
    struct upstream_try *next;
    bool starts_attempt; /* the first of its attempt, so that ":" precedes it */
    enum sticky_status sticky;
    struct str name, server;

    unsigned status; /* 0 when there is none */
    uint64_t started;
    int64_t queue_time, connect_time, header_time,
        response_time; /* -1 until known; a stream's first byte is its header */
    uint64_t response_length, bytes_sent, bytes_received;
};

/* At load time: the group that a `*_pass` without variables names. That is an upstream block of cf->scope's realm,
 * or a group made for the address. Returns NULL after conf_error(). A `default_port` of 0 demands a port. */
struct upstream *upstream_for_endpoint(struct conf *cf, const struct endpoint *endpoint, uint16_t default_port);

/* At load time, even before its block is applied: whether one of the group's servers has the `tls` parameter. */
bool upstream_uses_tls(const struct upstream *group);

enum attempt_result {
    ATTEMPT_READY,      /* `destination` and `try` are set */
    ATTEMPT_NO_PEER,    /* none is usable, the queue is full or timed out, or strict stickiness forbids; `try` is set */
    ATTEMPT_UNRESOLVED, /* the name has no address */
};

enum try_outcome {
    TRY_SUCCEEDED,
    TRY_FAILED,    /* counts against the peer */
    TRY_PASSED_ON, /* not the peer's fault, such as a 404 or a client that left */
    TRY_STALE,     /* a kept connection turned out dead: the same peer may be chosen again, and no try is used up */
};

struct attempt;
typedef void attempt_handler(struct attempt *attempt, enum attempt_result result);

/* Embedded in its user, zeroed at first. All calls are made on the context's loop. */
struct attempt {
    struct context *ctx;
    attempt_handler *handler;
    struct upstream *group; /* NULL when a variable named a plain address or host */
    const struct destination *destination;
    struct upstream_try *try;
    unsigned tries; /* made so far */
    /* The user's say, before attempt_next(): it has TLS settings only if upstream_uses_tls() told it to load them.
     * It is then spared the servers with `tls` that a later reload brings. */
    bool may_lack_tls;
    struct attempt_private *private;
};

void attempt_begin(struct attempt *attempt, struct context *ctx, struct upstream *group, attempt_handler *handler);
/* For a `*_pass` with variables: a group of that name, a literal address, or a name for the resolver. */
void attempt_begin_endpoint(struct attempt *attempt, struct context *ctx, const struct endpoint *endpoint,
                            uint16_t default_port, attempt_handler *handler);
/* For a probe: one try at this destination, which is not counted in any group. */
void attempt_begin_direct(struct attempt *attempt, struct context *ctx, struct upstream *group,
                          const struct destination *destination, attempt_handler *handler);

/* Picks a peer that has not been tried and counts it as active. The handler is called once, perhaps before this
 * returns. Failures are logged. */
void attempt_next(struct attempt *attempt);
/* Whether a peer other than those tried might be left. */
bool attempt_has_more(const struct attempt *attempt);
/* When a try could not connect: if its name has an untried address of the other IP family,
 * makes that the next pick and returns true. That is the same server, so *_next_upstream need not allow it. */
bool attempt_fall_back(struct attempt *attempt);
/* The peer has answered acceptably, and is still active. Sticky sessions are learned and set here.
 * It may be called again when `try` has more times in it. */
void attempt_answered(struct attempt *attempt);
/* Ends the present try, if there is one, after the caller has completed `try`. */
void attempt_release(struct attempt *attempt, enum try_outcome outcome);
/* Releases what is left as TRY_PASSED_ON, and cancels any wait. It may be called twice, or on a zeroed attempt. */
void attempt_end(struct attempt *attempt);

/* A Set-Cookie value that stickiness wants in the response, or absent. Ask after attempt_answered(). */
struct str attempt_cookie(struct attempt *attempt);
