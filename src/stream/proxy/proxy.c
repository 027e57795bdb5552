/* A session's way through the peers: choosing one, trying the next, and the figures of each try. */
#include "stream/proxy/proxy.h"

#include <errno.h>
#include <inttypes.h>

static int64_t age_of(const struct upstream_try *try)
{
    return (int64_t)(clock_now() - try->started);
}

static void end_try(struct stream_proxy *p, enum try_outcome outcome)
{
    struct upstream_try *try = p->attempt.try;

    p->relay->close(p);
    timer_stop(&p->timer);
    if (try && try->response_time < 0)
        try->response_time = age_of(try);
    if (outcome == TRY_SUCCEEDED)
        attempt_answered(&p->attempt);
    attempt_release(&p->attempt, outcome);
}

static void on_session_end(struct stream_session *s)
{
    struct stream_proxy *p = s->content;
    bool has_connected = p->attempt.try && p->attempt.try->connect_time >= 0;

    end_try(p, s->ctx.status == 502 ? TRY_FAILED : has_connected ? TRY_SUCCEEDED : TRY_PASSED_ON);
    attempt_end(&p->attempt);
    timer_stop(&p->up.rest);
    timer_stop(&p->down.rest);
}

static void on_connect_timeout(struct timer *timer)
{
    struct stream_proxy *p = CONTAINER_OF(timer, struct stream_proxy, timer);

    log_error(&p->session->ctx.log, LEVEL_ERROR, ETIMEDOUT, "upstream timed out");
    stream_proxy_failed(p);
}

static void on_peer(struct attempt *attempt, enum attempt_result result)
{
    struct stream_proxy *p = CONTAINER_OF(attempt, struct stream_proxy, attempt);

    if (result != ATTEMPT_READY) {
        stream_end(p->session, result == ATTEMPT_NO_PEER ? 502 : 500);
    } else if (!stream_plan_dial(&p->dial, attempt->ctx, attempt->destination, p->host, p->relay->type) ||
               ((attempt->tries == 1 || p->conf->bind_dynamic) && !dial_choose_source(&p->dial, attempt->ctx))) {
        stream_end(p->session, 500);
    } else {
        p->timer.fire = on_connect_timeout;
        timer_set(&p->timer, p->conf->connect_timeout);
        p->relay->connect(p);
    }
}

static void choose_peer(struct timer *timer)
{
    attempt_next(&CONTAINER_OF(timer, struct stream_proxy, timer)->attempt);
}

static bool may_go_on(const struct stream_proxy *p)
{
    const struct stream_proxy_conf *conf = p->conf;

    return conf->next_upstream && attempt_has_more(&p->attempt) &&
           (!conf->next_upstream_tries || p->attempt.tries < conf->next_upstream_tries) &&
           (!conf->next_upstream_timeout || clock_now() - p->started < conf->next_upstream_timeout);
}

void stream_proxy_failed(struct stream_proxy *p)
{
    if (!may_go_on(p) && !attempt_fall_back(&p->attempt)) {
        stream_end(p->session, 502);
        return;
    }
    end_try(p, TRY_FAILED);
    /* From the top of the stack, since a group may be large and each of its peers may fail at once. */
    p->timer.fire = choose_peer;
    timer_set(&p->timer, 0);
}

static void on_silence(struct timer *timer)
{
    struct stream_proxy *p = CONTAINER_OF(timer, struct stream_proxy, timer);

    if (timer_is_set(&p->up.rest) || timer_is_set(&p->down.rest))
        timer_set(timer, MAX(p->conf->timeout, 1));
    else
        p->relay->on_timeout(p);
}

static void on_rested(struct timer *rest)
{
    struct flow *flow = CONTAINER_OF(rest, struct flow, rest);

    timer_set(&flow->proxy->timer, flow->proxy->conf->timeout);
    flow->proxy->relay->on_rested(flow);
}

static void start_flow(struct stream_proxy *p, struct flow *flow, const struct template *rate)
{
    *flow = (struct flow){p, .pace.rate = template_size(rate, &p->session->ctx, 0), .rest.fire = on_rested};
}

/* For lines that name both ends themselves. */
static struct log bare_log(const struct context *ctx)
{
    struct log log = ctx->log;

    log.action = NULL;
    log.describe = NULL;
    return log;
}

void stream_proxy_connected(struct stream_proxy *p, int fd)
{
    struct context *ctx = &p->session->ctx;
    struct upstream_try *try = p->attempt.try;
    struct addr local = {.len = sizeof local.local};
    struct log log = bare_log(ctx);

    if (log_wants(&log, LEVEL_INFO) && getsockname(fd, &local.any, &local.len) == 0)
        log_error(&log, LEVEL_INFO, 0, "%sproxy %s connected to %s", ctx->client->is_datagram ? "udp " : "",
                  addr_str(ctx->pool, &local, true).ptr, try->name.ptr);
    ctx->log.action = "proxying connection";
    try->connect_time = age_of(try);
    try->bytes_sent = p->dial.preamble.len;
    start_flow(p, &p->up, p->conf->upload_rate);
    start_flow(p, &p->down, p->conf->download_rate);
    p->timer.fire = on_silence;
    timer_set(&p->timer, p->conf->timeout);
}

void stream_proxy_received(struct stream_proxy *p, size_t len)
{
    struct upstream_try *try = p->attempt.try;

    try->bytes_received += len;
    if (UNLIKELY(try->header_time < 0)) {
        try->header_time = age_of(try);
        attempt_answered(&p->attempt);
    }
}

void stream_proxy_done(struct stream_proxy *p, const char *why)
{
    const struct context *ctx = &p->session->ctx;
    struct log log = bare_log(ctx);

    log_error(&log, LEVEL_INFO, 0,
              "%s, bytes from/to client:%" PRIu64 "/%" PRIu64 ", bytes from/to upstream:%" PRIu64 "/%" PRIu64, why,
              ctx->bytes_received, ctx->bytes_sent, p->attempt.try->bytes_received, p->attempt.try->bytes_sent);
    stream_end(p->session, 200);
}

static bool begin_with_variables(struct stream_proxy *p)
{
    struct context *ctx = &p->session->ctx;
    struct str target = template_eval(p->conf->target, ctx);
    struct endpoint endpoint;
    const char *problem = stream_parse_target(&endpoint, target);

    if (problem) {
        log_error(&ctx->log, LEVEL_ERROR, 0, "%s in upstream \"%.*s\"", problem, STR_ARG(target));
        return false;
    }
    p->host = endpoint.host;
    attempt_begin_endpoint(&p->attempt, ctx, &endpoint, 0, on_peer);
    return true;
}

void stream_proxy_serve(struct stream_session *s)
{
    struct stream_proxy *p = POOL_NEW(s->ctx.pool, struct stream_proxy);

    p->session = s;
    p->conf = stream_proxy_conf(s->ctx.scope);
    p->relay = s->conn ? &stream_tcp_relay : &stream_udp_relay;
    p->host = p->conf->host;
    p->started = clock_now();
    s->content = p;
    s->on_end = on_session_end;
    s->on_datagram = p->relay->on_datagram;
    s->ctx.log.action = "connecting to upstream";
    if (p->conf->group)
        attempt_begin(&p->attempt, &s->ctx, p->conf->group, on_peer);
    if (p->conf->group || begin_with_variables(p))
        attempt_next(&p->attempt);
    else
        stream_end(s, 500);
}
