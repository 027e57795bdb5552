/* Moves bytes between a client's connection and a backend's. Each connection is owned by the flow that it feeds. */
#include "stream/proxy/proxy.h"

#include <errno.h>

#define LEAST_BUFFER ((size_t)64 * 1024)

static bool is_upload(const struct flow *flow)
{
    return flow == &flow->proxy->up;
}

static struct flow *opposite(const struct flow *flow)
{
    return is_upload(flow) ? &flow->proxy->down : &flow->proxy->up;
}

static struct conn *source_of(const struct flow *flow)
{
    return is_upload(flow) ? flow->proxy->session->conn : flow->proxy->backend;
}

static struct conn *sink_of(const struct flow *flow)
{
    return is_upload(flow) ? flow->proxy->backend : flow->proxy->session->conn;
}

static void count(struct flow *flow, size_t len)
{
    struct stream_proxy *p = flow->proxy;
    struct context *ctx = &p->session->ctx;

    if (is_upload(flow)) {
        ctx->bytes_received += len;
        p->attempt.try->bytes_sent += len;
    } else {
        ctx->bytes_sent += len;
        stream_proxy_received(p, len);
    }
    timer_set(&p->timer, p->conf->timeout);
}

static size_t on_data(struct conn *conn, struct str data)
{
    struct flow *flow = conn->owner;
    struct conn *sink = sink_of(flow);

    if (UNLIKELY(flow->pace.rate)) {
        data = str_take(data, flow->pace.rate);
        if (pace_charge(&flow->pace, data.len, &flow->rest))
            conn_pause(conn);
    }
    chain_copy(&sink->out, data);
    conn_flush(sink);
    count(flow, data.len);
    if (conn_backlog(sink) >= MAX(flow->proxy->conf->buffer_size, LEAST_BUFFER))
        conn_pause(conn);
    return data.len;
}

/* The source waits until the pipe is empty, so a flow never has two. */
static void on_spliced(struct conn *conn, struct chain *bytes)
{
    struct flow *flow = conn->owner;
    struct conn *sink = sink_of(flow);

    count(flow, bytes->len);
    chain_move_all(&sink->out, bytes);
    conn_flush(sink);
    conn_pause(conn);
    conn->splice_budget = SIZE_MAX;
}

static void resume(struct flow *flow)
{
    const struct conn *sink = sink_of(flow);

    if (!conn_backlog(sink) && !sink->failed && !timer_is_set(&flow->rest))
        conn_resume(source_of(flow));
}

static bool is_delivered(const struct flow *flow)
{
    const struct conn *sink = sink_of(flow);

    return sink->failed || (flow->ended && !conn_backlog(sink));
}

static void end_if_over(struct flow *flow)
{
    struct stream_proxy *p = flow->proxy;

    if (!flow->ended || !is_delivered(flow))
        return;
    if (!p->conf->half_close || is_delivered(opposite(flow)))
        stream_proxy_done(p, is_upload(flow) ? "client disconnected" : "upstream disconnected");
}

static void on_drain(struct conn *conn)
{
    struct flow *flow = opposite(conn->owner);

    timer_set(&flow->proxy->timer, flow->proxy->conf->timeout);
    resume(flow);
    end_if_over(flow);
}

/* What a side sent before it failed still goes to the other. */
static void on_end(struct conn *conn, int error)
{
    struct flow *flow = conn->owner;
    struct stream_proxy *p = flow->proxy;

    flow->ended = true;
    if (error) {
        log_error(&p->session->ctx.log, is_upload(flow) ? LEVEL_INFO : LEVEL_ERROR, conn_failure(conn) ? 0 : error,
                  "%s",
                  conn_failure(conn) ? conn_failure(conn)
                  : is_upload(flow)  ? "client connection failed"
                                     : "upstream connection failed");
        conn_pause(sink_of(flow));
    } else if (p->conf->half_close) {
        conn_shutdown(sink_of(flow));
    }
    end_if_over(flow);
}

static void start(struct flow *flow)
{
    static const struct conn_handler handler = {on_data, on_end, .on_drain = on_drain, .on_spliced = on_spliced};
    struct conn *source = source_of(flow);

    stream_tune_conn(flow->proxy->session, source);
    source->splice_budget = flow->pace.rate || sink_of(flow)->layer ? 0 : SIZE_MAX;
    conn_set_handler(source, &handler, flow);
    conn_resume(source);
}

static void on_connected(struct conn *conn)
{
    struct stream_proxy *p = conn->owner;

    p->is_relaying = true;
    stream_proxy_connected(p, conn->fd);
    attempt_answered(&p->attempt);
    start(&p->up);
    start(&p->down);
}

static size_t on_data_while_connecting(struct conn *conn, struct str data)
{
    return 0;
}

static void on_connect_failed(struct conn *conn, int error)
{
    struct stream_proxy *p = conn->owner;
    struct context *ctx = &p->session->ctx;

    log_error(&ctx->log, LEVEL_ERROR, 0, "%s", stream_dial_failure(conn, error, ctx->pool).ptr);
    stream_proxy_failed(p);
}

static void connect_backend(struct stream_proxy *p)
{
    static const struct conn_handler handler = {on_data_while_connecting, on_connect_failed, .on_ready = on_connected};

    p->backend = dial_start(&p->dial, &p->session->ctx.log, &handler, p);
    if (!p->backend)
        stream_end(p->session, 500);
}

static void close_backend(struct stream_proxy *p)
{
    struct conn *client = p->session->conn;
    struct conn *backend = p->backend;

    if (!backend)
        return;
    p->backend = NULL;
    if (!p->is_relaying) {
        conn_close(backend);
        return;
    }
    /* What still waits now is for a side that has left or stopped reading. */
    p->session->ctx.bytes_sent -= client->out.len;
    p->attempt.try->bytes_sent -= backend->out.len;
    if (client->out.len)
        conn_close(client);
    if (backend->out.len)
        conn_close(backend);
    stream_finish_conn(backend);
}

static void on_timeout(struct stream_proxy *p)
{
    log_error(&p->session->ctx.log, LEVEL_INFO, ETIMEDOUT, "connection timed out");
    stream_end(p->session, 200);
}

const struct relay stream_tcp_relay = {SOCK_STREAM, connect_backend, close_backend, on_timeout, resume};
