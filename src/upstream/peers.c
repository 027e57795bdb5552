/* The lifetime of a group's state and its peers, and what observers learn about them. */
#include "upstream/health.h"

struct peers_watch {
    struct link link;
    struct message message;
    struct upstream_state *state;
    struct loop *loop;
    void (*on_change)(void *owner); /* NULL once stopped */
    void *owner;
    bool is_posted;
};

struct upstream_state *peers_create(void)
{
    struct upstream_state *state = memory_aligned(sizeof(*state));
    /* The lock is held for well under a microsecond, so spinning beats sleeping. */
    pthread_mutexattr_t spinning;
    pthread_mutexattr_init(&spinning);
#ifdef __GLIBC__
    pthread_mutexattr_settype(&spinning, PTHREAD_MUTEX_ADAPTIVE_NP);
#endif
    pthread_mutex_init(&state->lock, &spinning);
    pthread_mutexattr_destroy(&spinning);
    pthread_mutex_init(&state->edit_lock, NULL);
    state->roster = roster_create();
    atomic_init(&state->refs, 1);
    return state;
}

struct upstream_state *peers_hold(struct upstream_state *state)
{
    atomic_fetch_add(&state->refs, 1);
    return state;
}

void peers_release(struct upstream_state *state)
{
    if (atomic_fetch_sub(&state->refs, 1) != 1)
        return;
    roster_destroy(state->roster);
    pthread_mutex_destroy(&state->lock);
    pthread_mutex_destroy(&state->edit_lock);
    free(state);
}

void peer_free_if_unused(struct peer *peer)
{
    if (peer->seat || peer->active || peer->holds)
        return;
    free(peer->statistics.responses);
    free(peer->scores);
    free(peer);
}

void peer_drop(struct upstream_state *state, struct peer *peer)
{
    peers_lock(state);
    peer->holds--;
    peer_free_if_unused(peer);
    peers_unlock(state);
}

static void free_watch(struct peers_watch *watch)
{
    peers_release(watch->state);
    free(watch);
}

static void deliver_change(struct message *message)
{
    struct peers_watch *watch = CONTAINER_OF(message, struct peers_watch, message);
    peers_lock(watch->state);
    watch->is_posted = false;
    peers_unlock(watch->state);
    if (watch->on_change)
        watch->on_change(watch->owner);
    else
        free_watch(watch);
}

void peers_notify(struct upstream_state *state)
{
    LIST_FOR(watch, &state->watches, struct peers_watch, link) {
        if (!watch->is_posted) {
            watch->is_posted = true;
            loop_post(watch->loop, &watch->message);
        }
    }
}

struct peers_watch *peers_watch_start(struct upstream_state *state, void (*on_change)(void *owner), void *owner)
{
    struct peers_watch *watch = NEW(struct peers_watch);
    *watch = (struct peers_watch){.message.run = deliver_change,
                                  .state = peers_hold(state),
                                  .loop = loop_self(),
                                  .on_change = on_change,
                                  .owner = owner};
    peers_lock(state);
    list_append(&state->watches, &watch->link);
    peers_unlock(state);
    return watch;
}

void peers_watch_stop(struct peers_watch *watch)
{
    peers_lock(watch->state);
    link_remove(&watch->link);
    bool is_posted = watch->is_posted;
    peers_unlock(watch->state);
    watch->on_change = NULL;
    if (!is_posted)
        free_watch(watch);
}

const char *peer_condition_name(enum peer_condition condition)
{
    static const char *const names[] = {"up", "draining", "busy", "unavailable", "checking", "unhealthy", "down"};
    return names[condition];
}

static struct peer_report report_seat(const struct roster *roster, const struct seat *seat, struct pool *pool)
{
    const struct peer *peer = seat->peer;
    struct peer_report report = {
        .name = pool_str(pool, peer->destination.name),
        .server = pool_str(pool, peer->destination.server),
        .id = pool_str(pool, peer->id),
        .reason = pool_str(pool, str_c(peer->reason)),
        .condition = seat->condition,
        .backup = seat->tier != roster->tiers,
        .weight = seat->weight,
        .max_conns = seat->server->max_conns,
        .active = peer->active,
        .statistics = peer->statistics,
    };
    struct peer_statistics *statistics = &report.statistics;
    statistics->responses = POOL_ARRAY(pool, struct response_count, statistics->response_kinds);
    for (unsigned i = 0; i < statistics->response_kinds; i++)
        statistics->responses[i] = peer->statistics.responses[i];
    if (peer->health.ill_since)
        statistics->downtime += time_since(peer->health.ill_since);
    return report;
}

struct peers_report peers_report(struct upstream_state *state, struct pool *pool)
{
    struct peers_report report = {0};
    peers_lock(state);
    struct roster *roster = state->roster;
    health_review_if_due(roster);
    for (uint32_t i = 0; i < roster->count; i++)
        *ARRAY_PUSH(pool, &report.peers) = report_seat(roster, &roster->seats[i], pool);
    report.queued = state->queued;
    peers_unlock(state);
    return report;
}
