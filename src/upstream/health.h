/* What failures, probes and time make of a peer's seat. Everything here runs under the state's lock. */
#pragma once

#include "upstream/roster.h"

/* Loops read the clock at different moments, so another's time may lie ahead. */
static inline uint64_t time_since(uint64_t then)
{
    return clock_now() > then ? clock_now() - then : 0;
}

/* The worst that any probe says of the peer. */
enum probe_verdict health_verdict(const struct roster *roster, const struct peer *peer);

/* Works out the seat's condition and share anew. `log` is told if its health has changed. */
void health_review(struct roster *roster, struct seat *seat, const struct log *log);
void health_review_all(struct roster *roster);

static inline void health_review_if_due(struct roster *roster)
{
    if (UNLIKELY(clock_now() >= roster->review_at))
        health_review_all(roster);
}

/* Brings `is_open`, `is_full` and the rotations in line with the seat's condition, share, penalty and `is_tried`. */
void seat_publish(struct roster *roster, struct seat *seat);

/* A try has started, failed, or shown that the peer works. */
void health_selected(struct roster *roster, struct seat *seat);
void health_failed(struct upstream_state *state, struct seat *seat, bool connected, const struct log *log);
void health_worked(struct roster *roster, struct seat *seat, const struct log *log);

/* A try has ended without showing either, so a peer on trial may have another. */
void health_cancel_trial(struct roster *roster, struct seat *seat);

/* How long to wait after so many failures in a row. */
uint64_t health_backoff(const struct roster *roster, uint32_t failures);

/* For a peer that replaces another at the same address. */
void health_inherit(struct peer *peer, const struct peer *before);
/* The heap scores under `roster` of a peer that was `before` under `old`, or is new if that is NULL. */
struct probe_score *health_carry_scores(const struct roster *roster, const struct roster *old,
                                        const struct peer *before);
