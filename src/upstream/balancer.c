/* What the balancing methods share: choosing one, weights, and the load on a peer. */
#include "upstream/balancer.h"

#include "upstream/group.h"
#include "upstream/health.h"

#define TICKS_PER_MS 16
/* Faster peers count as equal, since the clock and the scheduler blur the difference. */
#define FASTEST_TIME ((uint64_t)10 * TICKS_PER_MS)

void balancer_choose(struct conf *cf, struct balancing balancing)
{
    struct upstream_plan *plan = conf_edit(cf, cf->scope, upstream_slot);
    if (plan->balancing.balancer)
        conf_warn(cf, "load balancing method redefined");
    plan->balancing = balancing;
}

enum timing balancer_parse_timing(const struct conf *cf, struct str text)
{
    static const struct conf_name http[] = {{"header", TIMING_HEADER}, {"last_byte", TIMING_LAST_BYTE}, {0}};
    static const struct conf_name stream[] = {
        {"connect", TIMING_CONNECT}, {"first_byte", TIMING_HEADER}, {"last_byte", TIMING_LAST_BYTE}, {0}};
    const struct conf_name *name = conf_find_name(cf->scope->realm == REALM_HTTP ? http : stream, text);
    return name ? name->value : TIMING_NONE;
}

const char *balancer_refuses(const struct balancer *balancer, const struct upstream_server *server)
{
    if (balancer && (server->group.len || server->group_weight))
        return "balancing method does not support parameter \"group\"";
    if (balancer && balancer->goes_by_key && server->slow_start)
        return "balancing method does not support parameter \"slow_start\"";
    return NULL;
}

struct seat *tier_seat_at(const struct tier *tier, uint64_t number)
{
    number %= tier->total_weight;
    if (tier->total_weight == tier->count)
        return &tier->seats[number];
    uint32_t low = 0, high = tier->count - 1;
    while (low < high) {
        uint32_t middle = (low + high) / 2;
        if (tier->seats[middle].weight_end > number)
            high = middle;
        else
            low = middle + 1;
    }
    return &tier->seats[low];
}

void timing_start(struct peer *peer, uint64_t now)
{
    peer->timing.touched_at = now;
    peer->timing.pending++;
    peer->timing.pending_starts += now;
}

void timing_finish(struct peer *peer, uint64_t started, int64_t elapsed)
{
    struct peer_timing *timing = &peer->timing;
    timing->pending--;
    timing->pending_starts -= started;
    if (elapsed < 0)
        return;
    uint64_t sample = (uint64_t)elapsed * TICKS_PER_MS;
    timing->average = timing->is_known ? (timing->average * 3 + sample) / 4 : sample;
    timing->is_known = true;
    timing->touched_at = clock_now();
}

bool timing_is_exceeded(const struct peer *peer, uint64_t elapsed)
{
    return elapsed * TICKS_PER_MS > peer->timing.average;
}

static uint64_t expected_time(const struct seat *seat, bool counts_inflight)
{
    const struct peer_timing *timing = &seat->peer->timing;
    uint64_t time = timing->average;
    /* A slow peer gets no requests and so no new times. After a while, one request finds out how it is doing. */
    uint64_t patience = seat->server->fail_timeout + time / TICKS_PER_MS * 3 / 4;
    if (time > FASTEST_TIME && !timing->pending && time_since(timing->touched_at) > patience)
        return 0;
    if (counts_inflight && timing->pending)
        time = MAX(time, time_since(timing->pending_starts / timing->pending) * TICKS_PER_MS);
    return MAX(time, FASTEST_TIME);
}

double seat_load(const struct seat *seat, const struct balancing *balancing)
{
    uint64_t active = seat->peer->active;
    if (balancing->timing == TIMING_NONE)
        return (double)active / seat->share;
    return (double)((active + 1) * expected_time(seat, balancing->counts_inflight)) / seat->share;
}

struct seat *tier_least_loaded(const struct tier *tier, const struct choice *choice)
{
    struct seat *end = tier->seats + tier->count, *first = NULL;
    double least = 0;
    bool is_tied = false;
    for (struct seat *seat = tier->seats; seat < end; seat++) {
        if (!seat->is_open)
            continue;
        double load = seat_load(seat, choice->balancing);
        if (!first || load < least) {
            first = seat;
            least = load;
            is_tied = false;
        } else if (load <= least) {
            is_tied = true;
        }
    }
    if (!is_tied)
        return first;

    struct turn turn = {0};
    for (struct seat *seat = first; seat < end; seat++) {
        if (seat->is_open && seat_load(seat, choice->balancing) <= least)
            turn_offer(&turn, seat);
    }
    return turn_take(&turn);
}
