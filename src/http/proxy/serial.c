/* An exchange that has a connection to itself, in any protocol that a codec speaks. */
#include "http/proxy/fetch.h"

#define IDEMPOTENT_METHODS (METHOD_GET | METHOD_HEAD | METHOD_OPTIONS | METHOD_PUT | METHOD_DELETE)

struct serial {
    struct conn *conn;
    uint64_t sent_before, received_before;
    bool request_queued;
};

static void count_bytes(struct exchange *x)
{
    const struct serial *serial = x->state;

    x->bytes_sent = serial->conn->sent - serial->sent_before;
    x->bytes_received = serial->conn->received - serial->received_before;
}

static void update_splicing(struct exchange *x)
{
    if (!x->closed)
        ((struct serial *)x->state)->conn->splice_budget =
            x->fetch->takes_pipes && !x->fetch->meter ? x->plain_body : 0;
}

static size_t on_data(struct conn *conn, struct str data)
{
    struct exchange *x = conn->owner;

    count_bytes(x);
    size_t taken = x->codec->decode(x, data);

    update_splicing(x);
    return x->closed ? data.len : taken;
}

static void on_spliced(struct conn *conn, struct chain *bytes)
{
    struct exchange *x = conn->owner;

    count_bytes(x);
    x->plain_body -= bytes->len;
    x->reusable = !x->plain_body && x->codec->allows_reuse && x->codec->allows_reuse(x);
    exchange_body(x, bytes, !x->plain_body);
    update_splicing(x);
}

static void on_end(struct conn *conn, int error)
{
    struct exchange *x = conn->owner;

    count_bytes(x);
    if (error || conn_failure(conn)) {
        exchange_conn_failed(x, conn, error);
        return;
    }
    if (x->codec->on_eof)
        x->codec->on_eof(x);
    exchange_fail(x, FAILURE_ERROR, 0, "upstream prematurely closed connection");
}

static void on_ready(struct conn *conn)
{
    struct exchange *x = conn->owner;
    struct serial *serial = x->state;

    conn->uses++;
    x->codec->encode_head(x, &conn->out);
    serial->request_queued = !x->request->has_body;
    conn_flush(conn);
    exchange_connected(x);
    if (x->codec->on_connected && !x->closed)
        x->codec->on_connected(x);
}

static void on_drain(struct conn *conn)
{
    exchange_drained(conn->owner);
}

static const struct conn_handler handler = {on_data, on_end, on_ready, on_drain, .on_spliced = on_spliced};

/* A request that cannot be sent twice is worth a system call to learn whether the connection still stands. */
static struct conn *take_idle(const struct exchange *x)
{
    struct conn *conn = NULL;

    while (x->keepalive->connections && (conn = idle_take(x->key)) && !(x->request->method & IDEMPOTENT_METHODS) &&
           !conn_is_quiet(conn))
        conn_close(conn);
    return conn;
}

static void open_exchange(struct exchange *x)
{
    struct serial *serial = x->state = POOL_NEW(x->ctx->pool, struct serial);

    x->codec_state = pool_alloc(x->ctx->pool, x->codec->state_size);
    serial->conn = take_idle(x);
    if (serial->conn) {
        x->reused = true;
        serial->sent_before = serial->conn->sent;
        serial->received_before = serial->conn->received;
        conn_set_handler(serial->conn, &handler, x);
        on_ready(serial->conn);
    } else if (!(serial->conn = dial_start(&x->dial, &x->ctx->log, &handler, x))) {
        exchange_fail(x, FAILURE_LOCAL, 0, "no socket for the upstream connection");
    }
}

static void send_body(struct exchange *x, struct chain *body, bool last)
{
    struct serial *serial = x->state;

    if (x->codec->encode_body)
        x->codec->encode_body(x, body, last, &serial->conn->out);
    else
        chain_move_all(&serial->conn->out, body);
    serial->request_queued = last;
    if (last && x->fetch->r->is_tunnel)
        conn_shutdown(serial->conn);
    conn_flush(serial->conn);
}

static size_t backlog(const struct exchange *x)
{
    return conn_backlog(((const struct serial *)x->state)->conn);
}

static void pause_exchange(struct exchange *x, bool paused)
{
    struct conn *conn = ((struct serial *)x->state)->conn;

    update_splicing(x);
    if (paused)
        conn_pause(conn);
    else
        conn_resume(conn);
}

/* The backend's own timeout is met with a margin, since its clock started before ours. */
static uint64_t idle_timeout(const struct exchange *x)
{
    uint64_t announced = x->idle_timeout - MIN(x->idle_timeout / 2, 1000);

    return x->idle_timeout ? MIN(announced, x->keepalive->timeout) : x->keepalive->timeout;
}

static void close_exchange(struct exchange *x)
{
    const struct serial *serial = x->state;

    if (!serial->conn)
        return;
    count_bytes(x);
    if (x->reusable && serial->request_queued && !conn_backlog(serial->conn)) {
        idle_put(serial->conn, x->key, x->group, x->keepalive, idle_timeout(x));
    } else if (x->fetch->finished && x->fetch->r->is_tunnel) {
        serial->conn->send_timeout = x->fetch->conf->send_timeout;
        conn_finish(serial->conn, (struct conn_linger){0});
    } else {
        conn_close(serial->conn);
    }
}

const struct backend_protocol serial_protocol = {open_exchange, send_body, backlog, pause_exchange, close_exchange};
