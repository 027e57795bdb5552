/* The line of requests that wait for a peer of one group, across all loops. */
#include "upstream/queue.h"

#include "upstream/health.h"

/* A peer whose rest has ended wakes nobody, so waiters look this often. */
#define RECHECK_INTERVAL 1000

struct waiter {
    struct link link; /* under the lock; it is unlisted when `message` is posted */
    struct message message;
    struct timer timer;
    struct upstream_state *state;
    struct loop *loop;
    struct choice *choice;
    enum pick_result result;
    uint64_t deadline;
    queue_handler *handler; /* NULL once the owner has left */
    void *owner;
};

static void finish(struct waiter *waiter)
{
    queue_handler *handler = waiter->handler;
    void *owner = waiter->owner;
    enum pick_result result = waiter->result;
    timer_stop(&waiter->timer);
    free(waiter);
    if (handler)
        handler(owner, result);
}

static void on_served(struct message *message)
{
    finish(CONTAINER_OF(message, struct waiter, message));
}

/* Returns whether it was still in line. */
static bool step_out(struct waiter *waiter)
{
    if (!link_is_listed(&waiter->link))
        return false;
    link_remove(&waiter->link);
    waiter->state->queued--;
    return true;
}

static void set_timer(struct waiter *waiter)
{
    timer_set(&waiter->timer, MIN(waiter->deadline - clock_now(), RECHECK_INTERVAL));
}

static void on_timer(struct timer *timer)
{
    struct waiter *waiter = CONTAINER_OF(timer, struct waiter, timer);
    bool is_late = clock_now() >= waiter->deadline;
    peers_lock(waiter->state);
    queue_serve(waiter->state);
    bool gives_up = is_late && step_out(waiter);
    peers_unlock(waiter->state);
    if (gives_up)
        finish(waiter);
    else if (!is_late)
        set_timer(waiter);
}

struct waiter *queue_join(struct upstream_state *state, struct choice *choice, struct queue_limits limits,
                          queue_handler *handler, void *owner)
{
    if (state->queued >= limits.length)
        return NULL;
    struct waiter *waiter = NEW(struct waiter);
    *waiter = (struct waiter){.message.run = on_served,
                              .timer.fire = on_timer,
                              .state = state,
                              .loop = loop_self(),
                              .choice = choice,
                              .result = PICK_ALL_BUSY,
                              .deadline = clock_now() + limits.timeout,
                              .handler = handler,
                              .owner = owner};
    list_append(&state->queue, &waiter->link);
    state->queued++;
    set_timer(waiter);
    return waiter;
}

void queue_leave(struct waiter *waiter)
{
    struct upstream_state *state = waiter->state;
    peers_lock(state);
    bool was_in_line = step_out(waiter);
    if (waiter->choice->peer)
        peers_give_back(state, waiter->choice, NULL, TRY_PASSED_ON, NULL);
    peers_unlock(state);

    waiter->handler = NULL;
    timer_stop(&waiter->timer);
    if (was_in_line)
        finish(waiter);
}

static bool has_open_seat(const struct roster *roster)
{
    for (unsigned i = 0; i < roster->tier_count; i++) {
        if (roster->tiers[i].open)
            return true;
    }
    return false;
}

void queue_serve(struct upstream_state *state)
{
    struct roster *roster = state->roster;
    health_review_if_due(roster);
    if (!roster->has_news)
        return;
    bool asks_everyone = roster->has_news_for_sessions;
    roster->has_news = roster->has_news_for_sessions = false;

    LIST_FOR(waiter, &state->queue, struct waiter, link) {
        enum pick_result result = peers_pick(state, waiter->choice);
        if (result == PICK_MADE || result == PICK_NOBODY) {
            waiter->result = result;
            step_out(waiter);
            loop_post(waiter->loop, &waiter->message);
        } else if (!asks_everyone && !has_open_seat(roster)) {
            return;
        }
    }
}
