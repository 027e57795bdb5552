/* Taking a peer for one try, and giving it back. Everything here runs under the state's lock. */
#pragma once

#include "upstream/balancer.h"

enum pick_result {
    PICK_MADE, /* choice->peer is set */
    PICK_NOBODY,
    PICK_ALL_BUSY,   /* a peer would do, but for max_conns */
    PICK_UNANSWERED, /* there is nobody yet, but DNS has still to answer */
};

enum pick_result peers_pick(struct upstream_state *state, struct choice *choice);

/* The peer has answered; `try` has the times known so far. */
void peers_confirm(struct upstream_state *state, struct choice *choice, const struct upstream_try *try,
                   const struct log *log);
/* Ends the try, and offers the peer to the queue. `try` is NULL if it never began. */
void peers_give_back(struct upstream_state *state, struct choice *choice, const struct upstream_try *try,
                     enum try_outcome outcome, const struct log *log);
