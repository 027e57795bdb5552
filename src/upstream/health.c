/* Turns failures, probe verdicts and the passing of time into the condition and weight of each seat. */
#include "upstream/health.h"

#include "os/random.h"

#define FIRST_BACKOFF 1000
#define SLOW_START_STEPS 64

static bool has_failed_too_often(const struct seat *seat)
{
    return seat->server->max_fails && seat->peer->health.fails >= seat->server->max_fails;
}

enum probe_verdict health_verdict(const struct roster *roster, const struct peer *peer)
{
    enum probe_verdict worst = VERDICT_HEALTHY;
    for (size_t i = 0; i < roster->settings.probes.count; i++)
        worst = MAX(worst, peer->scores[i].verdict);
    return worst;
}

static void review_by(struct roster *roster, uint64_t time)
{
    roster->review_at = MIN(roster->review_at, time);
}

static enum peer_condition condition_of(struct roster *roster, const struct seat *seat, enum probe_verdict verdict)
{
    const struct upstream_server *server = seat->server;
    const struct peer_health *health = &seat->peer->health;
    if (server->down)
        return PEER_DOWN;
    if (health->has_fallen || verdict == VERDICT_UNHEALTHY)
        return PEER_UNHEALTHY;
    if (verdict == VERDICT_CHECKING)
        return PEER_CHECKING;

    uint64_t rests_until = has_failed_too_often(seat) ? health->window_start + server->fail_timeout : 0;
    rests_until = MAX(rests_until, health->backoff_until);
    if (clock_now() < rests_until) {
        review_by(roster, rests_until);
        return PEER_UNAVAILABLE;
    }
    if (server->max_conns && seat->peer->active >= server->max_conns)
        return PEER_BUSY;
    return server->drain ? PEER_DRAINING : PEER_UP;
}

static uint32_t share_of(struct roster *roster, const struct seat *seat)
{
    uint64_t ramp = seat->server->slow_start, recovered_at = seat->peer->health.recovered_at;
    if (!recovered_at || time_since(recovered_at) >= ramp)
        return seat->weight * FULL_SHARE;
    review_by(roster, clock_now() + MAX(ramp / SLOW_START_STEPS, 10));
    return seat->weight * (uint32_t)MAX(time_since(recovered_at) * FULL_SHARE / ramp, 1);
}

static void begin_outage(const struct roster *roster, struct peer *peer, const struct log *log, bool is_passive)
{
    peer->health.ill_since = clock_now();
    peer->statistics.outages++;
    peer->statistics.outage_start = clock_wall_ms();
    log_error(log, is_passive ? LEVEL_WARN : LEVEL_ERROR, 0, "upstream server %s: %.*s in \"%.*s\": %s",
              is_passive ? "temporarily disabled" : "is unhealthy", STR_ARG(peer->destination.name),
              STR_ARG(roster->settings.name), peer->reason);
}

static void end_outage(const struct roster *roster, struct peer *peer, const struct log *log)
{
    peer->statistics.downtime += time_since(peer->health.ill_since);
    peer->statistics.outage_start = peer->health.ill_since = 0;
    peer->health.recovered_at = clock_now();
    log_error(log, LEVEL_WARN, 0, "upstream server is healthy again: %.*s in \"%.*s\": %s",
              STR_ARG(peer->destination.name), STR_ARG(roster->settings.name), peer->reason);
}

void health_review(struct roster *roster, struct seat *seat, const struct log *log)
{
    struct peer *peer = seat->peer;
    enum probe_verdict verdict = health_verdict(roster, peer);
    bool is_unhealthy = peer->health.has_fallen || verdict == VERDICT_UNHEALTHY;
    bool is_ill = is_unhealthy || has_failed_too_often(seat);
    if (is_ill && !peer->health.ill_since)
        begin_outage(roster, peer, log, !is_unhealthy);
    else if (!is_ill && peer->health.ill_since)
        end_outage(roster, peer, log);
    if (!is_ill)
        peer->reason[0] = '\0';

    enum peer_condition condition = condition_of(roster, seat, verdict);
    if (condition != seat->condition && condition != PEER_BUSY) {
        roster->has_news = true;
        roster->has_news_for_sessions |= condition == PEER_DRAINING;
    }
    seat->condition = condition;
    seat->share = share_of(roster, seat);
    seat_publish(roster, seat);
}

/* A new roster may have dropped the reason for an outage: a probe, `fall`, or the other peers. */
static void forgive(const struct roster *roster, struct seat *seat)
{
    struct peer *peer = seat->peer;
    if (roster->count == 1)
        peer->health.fails = 0;
    if (!seat->server->fall)
        peer->health.has_fallen = false;
    if (roster->count == 1 || !seat->server->backs_off)
        peer->health.backoff_until = 0;
    if (peer->health.ill_since && !peer->health.has_fallen && !has_failed_too_often(seat) &&
        health_verdict(roster, peer) != VERDICT_UNHEALTHY)
        snprintf(peer->reason, sizeof(peer->reason), "its settings have changed");
}

void health_review_all(struct roster *roster)
{
    roster->review_at = UINT64_MAX;
    for (struct seat *seat = roster->seats; seat && seat < roster->seats + roster->count; seat++) {
        forgive(roster, seat);
        health_review(roster, seat, NULL);
    }
}

void seat_publish(struct roster *roster, struct seat *seat)
{
    struct tier *tier = seat->tier;
    bool is_open = seat->condition == PEER_UP && !seat->is_tried;
    bool is_full = seat->condition == PEER_BUSY && !seat->is_tried && !seat->server->drain;
    tier->open = tier->open + is_open - seat->is_open;
    roster->full = roster->full + is_full - seat->is_full;
    seat->is_open = is_open;
    seat->is_full = is_full;

    if (!is_open || !seat->penalty)
        link_remove(&seat->recovering);
    else if (!link_is_listed(&seat->recovering))
        list_append(&tier->recovering, &seat->recovering);

    struct team *team = &tier->teams.items[seat->team];
    uint32_t weight = seat->share / seat->weight * (seat->weight - seat->penalty);
    rotation_set(&team->rotation, seat->place, is_open, weight);
    rotation_set(&tier->rotation, seat->team, team->rotation.present > 0, team->weight);
}

void health_selected(struct roster *roster, struct seat *seat)
{
    struct peer_health *health = &seat->peer->health;
    /* For a peer that has rested, this try is a trial, and others stay away until its outcome is known. */
    if (health->fails && time_since(health->window_start) >= seat->server->fail_timeout)
        health->window_start = MAX(clock_now(), health->failed_at + 1);
    if (health->fails || seat->server->max_conns)
        health_review(roster, seat, NULL);
}

void health_cancel_trial(struct roster *roster, struct seat *seat)
{
    seat->peer->health.window_start = seat->peer->health.failed_at;
    health_review(roster, seat, NULL);
}

uint64_t health_backoff(const struct roster *roster, uint32_t failures)
{
    uint64_t wait = FIRST_BACKOFF;
    for (uint32_t i = 1; i < failures && wait < roster->settings.max_backoff; i++)
        wait += wait * 3 / 5;
    wait = MIN(wait, roster->settings.max_backoff);
    return wait - random_fast() % (wait / 5 + 1);
}

static void count_connect_failure(struct upstream_state *state, struct seat *seat)
{
    struct peer *peer = seat->peer;
    struct peer_health *health = &peer->health;
    if (health->has_fallen)
        return;
    health->connect_fails++;
    if (state->roster->count > 1)
        health->backoff_until = clock_now() + health_backoff(state->roster, health->connect_fails);
    if (seat->server->fall && health->connect_fails >= seat->server->fall) {
        health->has_fallen = true;
        snprintf(peer->reason, sizeof(peer->reason), "fall=%u is reached", seat->server->fall);
        peers_notify(state);
    }
}

static void count_failure(const struct roster *roster, struct seat *seat)
{
    struct peer *peer = seat->peer;
    peer->health.fails++;
    peer->health.failed_at = peer->health.window_start = clock_now();
    seat->penalty = MIN(seat->penalty + seat->weight / seat->server->max_fails, seat->weight);
    if (!has_failed_too_often(seat) || peer->health.ill_since)
        return;

    snprintf(peer->reason, sizeof(peer->reason), "max_fails=%u is reached", seat->server->max_fails);
    for (size_t i = 0; i < roster->settings.probes.count; i++) {
        peer->scores[i].verdict = VERDICT_UNHEALTHY;
        peer->scores[i].passes = 0;
    }
}

void health_failed(struct upstream_state *state, struct seat *seat, bool connected, const struct log *log)
{
    if (seat->server->backs_off && !connected)
        count_connect_failure(state, seat);
    if (seat->server->max_fails && state->roster->count > 1)
        count_failure(state->roster, seat);
    health_review(state->roster, seat, log);
}

void health_worked(struct roster *roster, struct seat *seat, const struct log *log)
{
    struct peer *peer = seat->peer;
    struct peer_health *health = &peer->health;
    if (LIKELY(!health->fails && !health->connect_fails))
        return;
    health->connect_fails = 0;
    health->backoff_until = 0;
    /* Successes clear the count only once a whole fail_timeout has passed without a failure. */
    if (health->failed_at < health->window_start) {
        health->fails = 0;
        if (!health->has_fallen && health_verdict(roster, peer) != VERDICT_UNHEALTHY)
            snprintf(peer->reason, sizeof(peer->reason), "it has answered");
    }
    health_review(roster, seat, log);
}

void health_inherit(struct peer *peer, const struct peer *before)
{
    peer->health = before->health;
    peer->statistics = before->statistics;
    memcpy(peer->reason, before->reason, sizeof(peer->reason));
    size_t size = before->statistics.response_kinds * sizeof(struct response_count);
    peer->statistics.responses = size ? memcpy(memory_raw(size), before->statistics.responses, size) : NULL;
}

struct probe_score *health_carry_scores(const struct roster *roster, const struct roster *old,
                                        const struct peer *before)
{
    const probe_rule_array *rules = &roster->settings.probes;
    if (!rules->count)
        return NULL;
    struct probe_score *scores = memory_zeroed(rules->count * sizeof(*scores));
    bool is_proven = before && health_verdict(old, before) == VERDICT_HEALTHY;
    for (size_t i = 0; i < rules->count; i++) {
        scores[i].verdict = is_proven ? VERDICT_HEALTHY : VERDICT_CHECKING;
        for (size_t k = 0; before && k < old->settings.probes.count; k++) {
            if (old->settings.probes.items[k].key == rules->items[i].key)
                scores[i] = before->scores[k];
        }
        if (scores[i].verdict == VERDICT_CHECKING && !rules->items[i].essential)
            scores[i].verdict = VERDICT_HEALTHY;
    }
    return scores;
}
