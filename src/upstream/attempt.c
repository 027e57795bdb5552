/* One request's or session's way through a group's peers, or through the addresses of a name. */
#include "os/random.h"
#include "upstream/group.h"
#include "upstream/health.h"

/* Requests that arrive before a group's names have their first answer wait for it, within these limits. */
static const struct queue_limits first_answer_limits = {.length = 4096, .timeout = 5000};

/* Where an attempt goes that has no group, or only one of its peers. */
struct itinerary {
    struct attempt *attempt;
    struct str host;
    uint16_t port;
    struct dns_lookup lookup;
    bool has_waited;  /* for a fresh answer, whose order is the name server's own choice */
    addr_array addrs; /* in the order of trying */
    struct destination destination;
};

struct attempt_private {
    struct itinerary *itinerary;
    struct choice choice;
    struct waiter *waiter;
    uint64_t queued_at;
    bool is_trying, is_answered, has_session;
    struct ticket first_tried; /* spares most requests an allocation, as does the next */
    struct upstream_try first_try;
};

static struct attempt_private *begin(struct attempt *attempt, struct context *ctx, struct upstream *group,
                                     attempt_handler *handler)
{
    *attempt = (struct attempt){.ctx = ctx, .handler = handler, .group = group};
    return attempt->private = POOL_NEW(ctx->pool, struct attempt_private);
}

static struct itinerary *begin_itinerary(struct attempt *attempt, struct context *ctx, struct upstream *group,
                                         attempt_handler *handler)
{
    struct itinerary *itinerary = POOL_NEW(ctx->pool, struct itinerary);
    begin(attempt, ctx, group, handler)->itinerary = itinerary;
    itinerary->attempt = attempt;
    return itinerary;
}

static void find_session(struct attempt *attempt, const struct stickiness *sticky)
{
    struct choice *choice = &attempt->private->choice;
    if (sticky->secret)
        choice->salt = template_eval(sticky->secret, attempt->ctx);
    attempt->private->has_session = sticky->method->find(sticky->method, attempt, choice);
    choice->is_strict = sticky->is_strict && choice->wanted.len;
}

void attempt_begin(struct attempt *attempt, struct context *ctx, struct upstream *group, attempt_handler *handler)
{
    struct attempt_private *inner = begin(attempt, ctx, group, handler);
    const struct upstream_plan *plan = group->plan;
    struct choice *choice = &inner->choice;
    choice->balancing = &plan->balancing;
    choice->tried.items = &inner->first_tried;
    choice->tried.capacity = 1;
    if (plan->balancing.balancer && plan->balancing.balancer->prepare)
        plan->balancing.balancer->prepare(choice, ctx);
    if (plan->sticky.method)
        find_session(attempt, &plan->sticky);
}

static void add_address(struct itinerary *itinerary, struct addr addr)
{
    if (addr.any.sa_family != AF_UNIX)
        addr_set_port(&addr, itinerary->port);
    *ARRAY_PUSH(itinerary->attempt->ctx->pool, &itinerary->addrs) = addr;
}

void attempt_begin_endpoint(struct attempt *attempt, struct context *ctx, const struct endpoint *endpoint,
                            uint16_t default_port, attempt_handler *handler)
{
    struct upstream *group = upstream_find(ctx->cycle, ctx->realm, endpoint, default_port);
    if (group) {
        attempt_begin(attempt, ctx, group, handler);
        return;
    }
    struct itinerary *itinerary = begin_itinerary(attempt, ctx, NULL, handler);
    itinerary->host = pool_str(ctx->pool, endpoint->host);
    itinerary->destination.server = pool_str(ctx->pool, endpoint->authority);
    itinerary->port = endpoint->port ? endpoint->port : default_port;
    if (endpoint->addr.len && (itinerary->port || endpoint->addr.any.sa_family == AF_UNIX))
        add_address(itinerary, endpoint->addr);
}

void attempt_begin_direct(struct attempt *attempt, struct context *ctx, struct upstream *group,
                          const struct destination *destination, attempt_handler *handler)
{
    struct itinerary *itinerary = begin_itinerary(attempt, ctx, group, handler);
    itinerary->destination = *destination;
    *ARRAY_PUSH(ctx->pool, &itinerary->addrs) = destination->addr;
}

static struct upstream_try *add_try(struct attempt *attempt)
{
    struct context *ctx = attempt->ctx;
    struct attempt_private *inner = attempt->private;
    bool is_first = !inner->first_try.started;
    struct upstream_try *try = is_first ? &inner->first_try : POOL_NEW(ctx->pool, struct upstream_try);
    try->starts_attempt = is_first;
    try->started = clock_now();
    try->queue_time = inner->queued_at ? (int64_t)time_since(inner->queued_at) : 0;
    try->connect_time = try->header_time = try->response_time = -1;
    inner->queued_at = 0;

    *(ctx->last_try ? &ctx->last_try->next : &ctx->first_try) = try;
    return attempt->try = ctx->last_try = try;
}

static void start_try(struct attempt *attempt, const struct destination *destination)
{
    struct upstream_try *try = attempt->try;
    try->name = pool_str(attempt->ctx->pool, destination->name);
    try->server =
        str_eq(destination->server, try->name) ? try->name : pool_str(attempt->ctx->pool, destination->server);
    attempt->destination = destination;
    attempt->tries++;
    attempt->private->is_trying = true;
    attempt->private->is_answered = false;
    attempt->handler(attempt, ATTEMPT_READY);
}

static void report_no_peer(struct attempt *attempt, struct str name, const char *message)
{
    attempt->try->name = name;
    attempt->destination = NULL;
    log_error(&attempt->ctx->log, LEVEL_ERROR, 0, "%s", message);
    attempt->handler(attempt, ATTEMPT_NO_PEER);
}

static void visit_next(struct attempt *attempt)
{
    struct itinerary *itinerary = attempt->private->itinerary;
    add_try(attempt);
    if (attempt->tries >= itinerary->addrs.count) {
        report_no_peer(attempt, itinerary->destination.server, "no live upstreams");
        return;
    }
    itinerary->destination.addr = itinerary->addrs.items[attempt->tries];
    itinerary->destination.name = addr_str(attempt->ctx->pool, &itinerary->destination.addr, true);
    start_try(attempt, &itinerary->destination);
}

static void on_resolved(struct dns_lookup *lookup, const struct dns_answer *answer)
{
    struct itinerary *itinerary = CONTAINER_OF(lookup, struct itinerary, lookup);
    struct attempt *attempt = itinerary->attempt;
    if (answer->status != DNS_OK) {
        log_error(&attempt->ctx->log, LEVEL_ERROR, 0, "%.*s could not be resolved (%s)", STR_ARG(itinerary->host),
                  dns_status_text(answer->status));
        attempt->handler(attempt, ATTEMPT_UNRESOLVED);
        return;
    }

    /* Requests spread over the addresses of the first IP family; the other family is there to fall back on. */
    size_t leading = 1;
    while (leading < answer->count &&
           answer->addresses[leading].addr.any.sa_family == answer->addresses[0].addr.any.sa_family)
        leading++;
    size_t first = itinerary->has_waited ? 0 : random_fast() % leading;
    for (size_t i = 0; i < answer->count; i++)
        add_address(itinerary, answer->addresses[i < leading ? (first + i) % leading : i].addr);
    visit_next(attempt);
}

static void follow_itinerary(struct attempt *attempt)
{
    struct itinerary *itinerary = attempt->private->itinerary;
    if (itinerary->addrs.count) {
        visit_next(attempt);
    } else if (itinerary->port) {
        dns_lookup_start(&itinerary->lookup, attempt->ctx->scope, itinerary->host, on_resolved);
        itinerary->has_waited = true;
    } else {
        log_error(&attempt->ctx->log, LEVEL_ERROR, 0, "no port in upstream \"%.*s\"", STR_ARG(itinerary->host));
        attempt->handler(attempt, ATTEMPT_UNRESOLVED);
    }
}

/* `problem` is for the log, if the choice has no peer. */
static void report_pick(struct attempt *attempt, const char *problem)
{
    const struct attempt_private *inner = attempt->private;
    const struct choice *choice = &inner->choice;
    struct upstream_try *try = add_try(attempt);
    if (inner->has_session)
        try->sticky = choice->peer && choice->is_wanted ? STICKY_HIT : STICKY_MISS;
    else if (attempt->group->plan->sticky.method)
        try->sticky = STICKY_NEW;
    if (choice->peer)
        start_try(attempt, &choice->peer->destination);
    else
        report_no_peer(attempt, pool_str(attempt->ctx->pool, attempt->group->name), problem);
}

static void on_dequeued(void *owner, enum pick_result result)
{
    struct attempt *attempt = owner;
    attempt->private->waiter = NULL;
    bool timed_out = result != PICK_NOBODY && attempt->group->plan->queue.length;
    report_pick(attempt, timed_out ? "upstream queue timed out" : "no live upstreams");
}

static void pick_peer(struct attempt *attempt)
{
    struct attempt_private *inner = attempt->private;
    struct upstream_state *state = attempt->group->state;
    struct queue_limits limits = attempt->group->plan->queue;

    inner->choice.needs_plain = attempt->may_lack_tls && !attempt->group->plan->allows_tls;
    peers_lock(state);
    if (UNLIKELY(state->queued))
        queue_serve(state);
    enum pick_result result = peers_pick(state, &inner->choice);
    if (result == PICK_UNANSWERED && !limits.length)
        limits = first_answer_limits;
    bool may_wait = (result == PICK_ALL_BUSY || result == PICK_UNANSWERED) && limits.length;
    if (may_wait)
        inner->waiter = queue_join(state, &inner->choice, limits, on_dequeued, attempt);
    peers_unlock(state);

    if (inner->waiter)
        inner->queued_at = clock_now();
    else
        report_pick(attempt, may_wait ? "upstream queue is full" : "no live upstreams");
}

void attempt_next(struct attempt *attempt)
{
    attempt_release(attempt, TRY_PASSED_ON);
    if (attempt->private->itinerary)
        follow_itinerary(attempt);
    else
        pick_peer(attempt);
}

bool attempt_has_more(const struct attempt *attempt)
{
    const struct attempt_private *inner = attempt->private;
    if (inner->itinerary)
        return attempt->tries < inner->itinerary->addrs.count;
    return attempt->tries < inner->choice.candidates && !inner->choice.is_strict;
}

/* Moves an address of the other IP family to the front of those left, if only one family has been tried. */
static bool bring_other_family_forward(const struct attempt *attempt, const addr_array *addrs)
{
    struct addr *next = addrs->items + attempt->tries;
    for (struct addr *addr = addrs->items; addr < addrs->items + addrs->count; addr++) {
        if (addr->any.sa_family == addrs->items[0].any.sa_family)
            continue;
        if (addr < next)
            return false;
        struct addr other = *addr;
        *addr = *next;
        *next = other;
        return true;
    }
    return false;
}

bool attempt_fall_back(struct attempt *attempt)
{
    struct attempt_private *inner = attempt->private;
    if (!attempt->tries)
        return false;
    if (inner->itinerary)
        return bring_other_family_forward(attempt, &inner->itinerary->addrs);
    inner->choice.preferred = inner->choice.twin;
    return inner->choice.twin.serial != 0;
}

static const struct sticky_method *sticky_method_of(const struct attempt *attempt)
{
    return attempt->private && attempt->private->choice.peer ? attempt->group->plan->sticky.method : NULL;
}

static void bind_session(const struct attempt *attempt, bool is_over)
{
    const struct sticky_method *method = sticky_method_of(attempt);
    if (method && method->bind)
        method->bind(method, attempt, attempt->private->choice.peer->id, is_over);
}

void attempt_answered(struct attempt *attempt)
{
    struct attempt_private *inner = attempt->private;
    struct choice *choice = &inner->choice;
    if (!inner->is_trying || !choice->peer)
        return;
    if (choice->is_suspect || choice->is_timed) {
        peers_lock(attempt->group->state);
        peers_confirm(attempt->group->state, choice, attempt->try, &attempt->ctx->log);
        peers_unlock(attempt->group->state);
    }
    if (!inner->is_answered)
        bind_session(attempt, false);
    inner->is_answered = true;
}

struct str attempt_cookie(struct attempt *attempt)
{
    const struct sticky_method *method = sticky_method_of(attempt);
    if (!method || !method->cookie)
        return STR_NULL;
    const struct choice *choice = &attempt->private->choice;
    char digest[SALTED_ID_SIZE];
    return method->cookie(method, attempt->ctx, salted_id(choice->peer->id, choice->salt, digest));
}

void attempt_release(struct attempt *attempt, enum try_outcome outcome)
{
    struct attempt_private *inner = attempt->private;
    if (!inner || !inner->is_trying)
        return;
    inner->is_trying = false;
    attempt->tries -= outcome == TRY_STALE;
    if (inner->itinerary)
        return;

    if (inner->is_answered && outcome != TRY_FAILED)
        bind_session(attempt, true);
    if (outcome != TRY_STALE)
        *ARRAY_PUSH(attempt->ctx->pool, &inner->choice.tried) = inner->choice.ticket;
    peers_lock(attempt->group->state);
    peers_give_back(attempt->group->state, &inner->choice, attempt->try, outcome, &attempt->ctx->log);
    peers_unlock(attempt->group->state);
    attempt->destination = NULL;
}

void attempt_end(struct attempt *attempt)
{
    struct attempt_private *inner = attempt->private;
    if (!inner)
        return;
    attempt_release(attempt, TRY_PASSED_ON);
    if (inner->itinerary)
        dns_lookup_cancel(&inner->itinerary->lookup);
    if (inner->waiter)
        queue_leave(inner->waiter);
    inner->waiter = NULL;
}
