/* Picks the peer for a try, by session, balancer or round robin, and books the try's outcome. */
#include "upstream/pick.h"

#include "upstream/health.h"
#include "upstream/queue.h"

#define MAX_STATUS 599

static struct seat *seat_of(const struct roster *roster, struct ticket ticket)
{
    if (ticket.seat < roster->count && roster->seats[ticket.seat].peer->serial == ticket.serial)
        return &roster->seats[ticket.seat];
    for (uint32_t i = 0; i < roster->count; i++) {
        if (roster->seats[i].peer->serial == ticket.serial)
            return &roster->seats[i];
    }
    return NULL;
}

static struct ticket ticket_of(const struct roster *roster, const struct seat *seat)
{
    return seat ? (struct ticket){(uint32_t)(seat - roster->seats), seat->peer->serial} : (struct ticket){0};
}

static void mark_tried(struct roster *roster, const struct choice *choice, bool is_tried)
{
    ARRAY_FOR(ticket, &choice->tried) {
        struct seat *seat = seat_of(roster, *ticket);
        if (seat) {
            seat->is_tried = is_tried;
            seat_publish(roster, seat);
        }
    }
    for (uint32_t i = 0; UNLIKELY(roster->secure && choice->needs_plain) && i < roster->count; i++) {
        if (roster->seats[i].server->tls) {
            roster->seats[i].is_tried = is_tried;
            seat_publish(roster, &roster->seats[i]);
        }
    }
}

static struct seat *round_robin(struct roster *roster, struct tier *tier)
{
    struct team *team = &tier->teams.items[rotation_next(&tier->rotation)];
    struct seat *winner = team->seats.items[rotation_next(&team->rotation)];
    LIST_FOR(seat, &tier->recovering, struct seat, recovering) {
        seat->penalty--;
        seat_publish(roster, seat);
    }
    return winner;
}

static struct seat *balance(struct roster *roster, struct tier *tier, const struct choice *choice)
{
    if (!tier->open)
        return NULL;
    /* A request that began before a reload may have been prepared for another balancer. */
    const struct balancer *balancer = choice->balancing->balancer;
    struct seat *seat = balancer && balancer == roster->settings.balancer ? balancer->pick(tier, choice) : NULL;
    return seat ? seat : round_robin(roster, tier);
}

/* Whether the seat, which has the wanted id, can take the request. Notes it if it could but for max_conns. */
static bool takes_session(const struct seat *seat, bool *is_busy)
{
    *is_busy |= !seat->is_tried && seat->condition == PEER_BUSY;
    return !seat->is_tried && seat->condition <= PEER_DRAINING;
}

static struct seat *find_wanted(const struct roster *roster, const struct tier *tier, const struct choice *choice,
                                bool *is_busy)
{
    struct str salt = roster->settings.salt;
    if (roster->settings.is_sticky && !salt.ptr == !choice->salt.ptr && str_eq(salt, choice->salt)) {
        struct seat *seat = table_get(&tier->ids, choice->wanted);
        while (seat && !takes_session(seat, is_busy))
            seat = seat->next_with_id;
        return seat;
    }
    for (struct seat *seat = tier->seats; seat < tier->seats + tier->count; seat++) {
        char digest[SALTED_ID_SIZE];
        if (str_eq(salted_id(seat->peer->id, choice->salt, digest), choice->wanted) && takes_session(seat, is_busy))
            return seat;
    }
    return NULL;
}

/* Whether nothing but its rest keeps the seat from being picked. */
static bool only_rests(const struct seat *seat)
{
    const struct upstream_server *server = seat->server;
    return !seat->is_tried && seat->condition == PEER_UNAVAILABLE && !server->drain &&
           (!server->max_conns || seat->peer->active < server->max_conns);
}

/* One server with an address in each IP family is one server, and a lone server is never left resting. */
static struct seat *lone_server(const struct roster *roster)
{
    struct seat *first = roster->seats, *second = first->twin;
    if (roster->count != 2 || !second || roster->full)
        return NULL;
    if (!only_rests(first) || !only_rests(second))
        return only_rests(first) ? first : only_rests(second) ? second : NULL;
    return second->peer->health.fails < first->peer->health.fails ? second : first;
}

static bool can_stand_in(const struct seat *twin)
{
    return twin && (twin->is_open || only_rests(twin));
}

static struct seat *find_seat(struct roster *roster, struct choice *choice, bool *is_busy)
{
    struct seat *seat = choice->preferred.serial ? seat_of(roster, choice->preferred) : NULL;
    if (can_stand_in(seat))
        return seat;

    choice->is_wanted = false;
    for (struct tier *tier = roster->tiers; tier < roster->tiers + roster->tier_count; tier++) {
        seat = choice->wanted.len ? find_wanted(roster, tier, choice, is_busy) : NULL;
        choice->is_wanted = seat != NULL;
        if (!seat && !choice->is_strict)
            seat = balance(roster, tier, choice);
        if (seat)
            return seat;
    }
    if (choice->is_strict)
        return NULL;
    *is_busy |= roster->full > 0;
    return lone_server(roster);
}

static void take_seat(struct roster *roster, struct seat *seat, struct choice *choice)
{
    struct peer *peer = seat->peer;
    choice->peer = peer;
    choice->ticket = ticket_of(roster, seat);
    choice->twin = ticket_of(roster, can_stand_in(seat->twin) ? seat->twin : NULL);
    choice->preferred = (struct ticket){0};
    choice->picked_at = peer->selected_at = clock_now();
    choice->is_suspect = peer->health.fails || peer->health.connect_fails;
    choice->is_timed = choice->balancing->timing != TIMING_NONE;
    if (choice->is_timed)
        timing_start(peer, choice->picked_at);

    peer->active++;
    peer->statistics.selected++;
    peer->statistics.last_selected = clock_wall_ms();
    health_selected(roster, seat);
}

enum pick_result peers_pick(struct upstream_state *state, struct choice *choice)
{
    struct roster *roster = state->roster;
    bool is_busy = false;
    health_review_if_due(roster);
    choice->candidates = roster->candidates - (choice->needs_plain ? roster->secure : 0);
    mark_tried(roster, choice, true);
    struct seat *seat = roster->count ? find_seat(roster, choice, &is_busy) : NULL;
    if (seat)
        take_seat(roster, seat, choice);
    mark_tried(roster, choice, false);

    if (seat)
        return PICK_MADE;
    if (is_busy)
        return PICK_ALL_BUSY;
    return roster->unanswered ? PICK_UNANSWERED : PICK_NOBODY;
}

static int64_t time_of(const struct upstream_try *try, enum timing timing)
{
    return timing == TIMING_CONNECT ? try->connect_time : timing == TIMING_HEADER ? try->header_time : -1;
}

static void take_time(struct choice *choice, int64_t elapsed)
{
    timing_finish(choice->peer, choice->picked_at, elapsed);
    choice->is_timed = false;
}

void peers_confirm(struct upstream_state *state, struct choice *choice, const struct upstream_try *try,
                   const struct log *log)
{
    int64_t elapsed = time_of(try, choice->balancing->timing);
    if (choice->is_timed && elapsed >= 0)
        take_time(choice, elapsed);
    if (choice->is_suspect && choice->peer->seat) {
        health_worked(state->roster, choice->peer->seat, log);
        queue_serve(state);
    }
    choice->is_suspect = false;
}

static void count_response(struct peer_statistics *statistics, unsigned status)
{
    unsigned i = 0;
    while (i < statistics->response_kinds && statistics->responses[i].status != status)
        i++;
    if (i == statistics->response_kinds) {
        statistics->responses =
            memory_resize(statistics->responses, ++statistics->response_kinds * sizeof(struct response_count));
        statistics->responses[i] = (struct response_count){.status = status};
    }
    statistics->responses[i].count++;
}

static void count_try(struct peer_statistics *statistics, const struct upstream_try *try, enum try_outcome outcome)
{
    statistics->bytes_sent += try->bytes_sent;
    statistics->bytes_received += try->bytes_received;
    statistics->fails += outcome == TRY_FAILED;
    if (try->header_time >= 0) {
        statistics->latency.buckets[latency_bucket((uint64_t)try->header_time)]++;
        statistics->latency.sum += (uint64_t)try->header_time;
    }
    if (try->status && try->status <= MAX_STATUS && try->header_time >= 0)
        count_response(statistics, try->status);
}

/* A try that broke off says only that the peer takes at least this long. */
static int64_t final_time(const struct choice *choice, const struct upstream_try *try, enum try_outcome outcome)
{
    int64_t known = try ? time_of(try, choice->balancing->timing) : -1;
    if (known >= 0)
        return known;
    uint64_t elapsed = time_since(choice->picked_at);
    return outcome == TRY_SUCCEEDED || timing_is_exceeded(choice->peer, elapsed) ? (int64_t)elapsed : -1;
}

void peers_give_back(struct upstream_state *state, struct choice *choice, const struct upstream_try *try,
                     enum try_outcome outcome, const struct log *log)
{
    struct peer *peer = choice->peer;
    if (choice->is_timed)
        take_time(choice, final_time(choice, try, outcome));
    if (try)
        count_try(&peer->statistics, try, outcome);
    peer->active--;
    choice->peer = NULL;

    struct seat *seat = peer->seat;
    if (!seat) {
        peer_free_if_unused(peer);
        return;
    }
    if (try && outcome == TRY_FAILED)
        health_failed(state, seat, try->connect_time >= 0, log);
    else if (try && (outcome == TRY_SUCCEEDED || try->header_time >= 0))
        health_worked(state->roster, seat, log);
    else if (outcome == TRY_STALE && peer->health.fails)
        health_cancel_trial(state->roster, seat);
    if (seat->condition == PEER_BUSY)
        health_review(state->roster, seat, log);
    if (state->queued)
        queue_serve(state);
}
