/* Reading requests from an HTTP/1 client. */
#include "http/h1/server.h"
#include "http/core.h"
#include "http/h1/connection.h"
#include "http/internal.h"

#include <errno.h>

#define BODY_QUEUE_LIMIT ((size_t)64 * 1024)
/* When a connection must go, a request that its client is just sending still gets an answer. */
#define IDLE_GRACE 500
#define MOST_LARGE_BUFFERS 1000000

static void free_connection(struct defer *defer)
{
    free(CONTAINER_OF(defer, struct h1_connection, release));
}

void h1_forget(struct h1_connection *h1)
{
    h1->conn = NULL;
    h1->request = NULL;
    h1->release = (struct defer){free_connection};
    loop_defer(&h1->release);
}

static void hang_up(struct h1_connection *h1, unsigned status)
{
    struct http_request *r = h1->request;
    struct conn *conn = h1->conn;

    h1_forget(h1);
    if (r) {
        conn->resets |= h1_needs_reset(r);
        r->ctx.bytes_sent -= MIN(conn->out.len, r->ctx.bytes_sent - r->head_bytes_sent);
        http_client_gone(r, status);
    }
    conn_close(conn);
    client_detach(h1->client);
}

/* The framing is lost, so nothing more is read. */
static void refuse(struct h1_connection *h1, unsigned status)
{
    struct http_request *r = h1->request;

    if (!r) {
        hang_up(h1, 0);
        return;
    }
    h1->input = INPUT_HELD;
    h1->is_broken = true;
    timer_mute(&h1->conn->timer);
    r->keepalive = false;
    r->body->discarded = true;
    r->ctx.log.action = NULL;
    http_fail(r, status);
}

static void wait_idly(struct h1_connection *h1)
{
    uint64_t waited = clock_now() - h1->idle_since;
    uint64_t limit = h1->client->is_draining ? MIN(h1->drain_grace, h1->idle_timeout) : h1->idle_timeout;

    /* Only clients that count as idle are closed to make room. */
    bool is_spared = waited < h1->min_timeout && h1->min_timeout < limit;

    client_set_idle(h1->client, waited >= h1->min_timeout);
    timer_set(&h1->conn->timer, (is_spared ? h1->min_timeout : limit) - MIN(limit, waited));
}

static void keep_lingering(struct h1_connection *h1)
{
    uint64_t left = h1->lingers_until - MIN(h1->lingers_until, clock_now());

    timer_set(&h1->conn->timer, MIN(left, h1->lingering_timeout));
}

static void become_idle(struct h1_connection *h1)
{
    h1->input = INPUT_IDLE;
    h1->idle_since = clock_now();
    wait_idly(h1);
}

void h1_await_next(struct h1_connection *h1, const struct http_core_conf *conf)
{
    h1->request = NULL;
    h1->idle_timeout = (uint32_t)MIN(conf->keepalive_timeout.idle, UINT32_MAX);
    h1->min_timeout = (uint32_t)MIN(conf->keepalive_min_timeout, h1->idle_timeout);
    h1->drain_grace = MAX(h1->min_timeout, IDLE_GRACE);
    h1->pipelined = h1->conn->paused && h1->input == INPUT_HELD;
    if (h1->body.state == BODY_DONE) {
        become_idle(h1);
    } else {
        h1->input = INPUT_LEFTOVER;
        h1->lingers_until = clock_now() + conf->lingering_time;
        h1->lingering_timeout = (uint32_t)MIN(conf->lingering_timeout, UINT32_MAX);
        keep_lingering(h1);
    }
    conn_resume(h1->conn);
    if (h1->conn->input_ended)
        conn_set_handler(h1->conn, h1->conn->handler, h1);
}

void h1_pace_body(struct h1_connection *h1)
{
    const struct http_request *r = h1->request;

    if (!r || h1->input != INPUT_BODY)
        return;
    bool reads = r->body->queue.len < BODY_QUEUE_LIMIT;

    if (reads)
        conn_resume(h1->conn);
    else
        conn_pause(h1->conn);
    if (reads && h1->wants_body && !r->is_tunnel && !r->body->discarded)
        timer_set(&h1->conn->timer, http_settings(r)->client_body_timeout);
    else
        timer_mute(&h1->conn->timer);
}

static void keep_trailer(struct http_request *r, struct field trailer)
{
    if (!field_name_is_valid(trailer.name))
        return;
    trailer.name = pool_str(r->ctx.pool, trailer.name);
    trailer.value = pool_str(r->ctx.pool, trailer.value);
    fields_push(&r->body->trailers, r->ctx.pool, trailer);
}

static void end_body(struct h1_connection *h1)
{
    if (h1->input == INPUT_LEFTOVER) {
        become_idle(h1);
        return;
    }
    h1->input = INPUT_HELD;
    timer_mute(&h1->conn->timer);
    http_body_ended(h1->request);
}

static size_t read_body(struct h1_connection *h1, struct str data)
{
    struct http_request *r = h1->request;
    struct h1_piece piece;
    size_t taken = 0;

    for (ssize_t len; h1->conn && h1->request == r && (len = h1_body_next(&h1->body, str_drop(data, taken), &piece));) {
        if (len < 0) {
            if (r)
                log_error(&r->ctx.log, LEVEL_ERROR, 0, "client sent invalid chunked body");
            refuse(h1, 400);
            return data.len;
        }
        taken += (size_t)len;
        if (!r)
            continue;
        r->ctx.bytes_received += (size_t)len;
        if (piece.trailer.name.len)
            keep_trailer(r, piece.trailer);
        /* Marked first, so that whoever takes the last bytes knows that they are. */
        r->body->ended = h1->body.state == BODY_DONE;
        http_body_arrived(r, piece.data);
    }
    if (h1->conn && h1->body.state == BODY_DONE && h1->input != INPUT_HELD && h1->input != INPUT_IDLE)
        end_body(h1);
    else if (h1->conn && h1->input == INPUT_LEFTOVER)
        keep_lingering(h1);
    else if (h1->conn)
        h1_pace_body(h1);
    return taken;
}

static unsigned choose_framing(struct h1_connection *h1, struct http_request *r)
{
    struct request_head *in = &r->in;
    struct str coding = fields_get(&in->fields, FIELD_TRANSFER_ENCODING);

    h1_body_of_length(&h1->body, (uint64_t)MAX(in->content_length, 0));
    if (coding.ptr) {
        if (in->version < HTTP_11)
            return http_refuse(r, 400, "client sent HTTP/1.0 request with \"Transfer-Encoding\" header");
        if (!str_ieq(coding, STR("chunked")))
            return http_refuse(r, 501, "client sent unknown \"Transfer-Encoding\": \"%.*s\"", STR_ARG(coding));
        if (in->content_length >= 0)
            return http_refuse(r, 400,
                               "client sent \"Content-Length\" and \"Transfer-Encoding\" headers at the same time");
        h1->body.state = BODY_CHUNK_SIZE;
    }
    in->has_body = h1->body.state != BODY_DONE;
    if (in->version == HTTP_11 && !fields_has(&in->fields, FIELD_HOST))
        return http_refuse(r, 400, "client sent HTTP/1.1 request without \"Host\" header");
    if (in->method == METHOD_CONNECT && in->has_body)
        return http_refuse(r, 400, "client sent CONNECT request with body");
    return 0;
}

/* `rest` follows the head. Body bytes among it are taken first, so that a short request is whole when it starts. */
static size_t end_head(struct h1_connection *h1, struct str rest)
{
    struct http_request *r = h1->request;
    const struct fields *fields = &r->in.fields;
    unsigned status = choose_framing(h1, r);

    if (status) {
        refuse(h1, status);
        return 0;
    }
    r->keepalive = r->in.version == HTTP_11 || fields_has_token(fields, FIELD_CONNECTION, STR("keep-alive"));
    r->keepalive &= !fields_has_token(fields, FIELD_CONNECTION, STR("close")) && r->in.method != METHOD_CONNECT;
    r->wants_upgrade = fields_has(fields, FIELD_UPGRADE);
    h1->input = INPUT_BODY;
    size_t taken = read_body(h1, rest);

    if (h1->request == r && !h1->is_broken)
        http_request_start(r);
    return taken;
}

static unsigned take_request_line(struct h1_connection *h1, struct str line)
{
    struct http_request *r = h1->request;
    struct request_head *in = &r->in;

    r->line = pool_str(r->ctx.pool, line);
    unsigned status = h1_parse_request_line(r->line, in);
    if (status)
        return http_refuse(r, status, "client sent invalid %s", status == 505 ? "version" : "request");
    if (in->authority.ptr && (status = http_request_authority(r, in->authority)))
        return status;
    h1->input = INPUT_FIELDS;
    if (in->method == METHOD_CONNECT)
        return r->port.len ? 0 : http_refuse(r, 400, "client sent invalid request");
    return http_request_target(r, str_starts(in->target, STR("/")) ? in->target
                                                                   : pool_join(r->ctx.pool, STR("/"), in->target));
}

static unsigned take_field(struct http_request *r, struct str line)
{
    struct field field;

    if (!h1_parse_field(pool_str(r->ctx.pool, line), &field))
        return http_refuse(r, 400, "client sent invalid header line: \"%.*s\"", STR_ARG(line));
    return http_request_field(r, field);
}

/* As in nginx, each line must fit in one of a limited number of buffers. */
static unsigned fit_line(struct h1_connection *h1, size_t len, bool is_complete)
{
    struct http_request *r = h1->request;
    const struct conf_buffers *large = &http_settings(r)->large_client_header_buffers;

    if (len > h1->buffer_room) {
        if (len > large->size || h1->large_buffers >= MIN(large->count, MOST_LARGE_BUFFERS))
            return h1->input == INPUT_LINE
                       ? http_refuse(r, 414, "client sent too long URI (large_client_header_buffers)")
                       : http_refuse(r, STATUS_HEADER_TOO_LARGE, "client sent too %s (large_client_header_buffers)",
                                     len > large->size ? "long header line" : "large request");
        if (!is_complete)
            return 0;
        h1->large_buffers++;
        h1->buffer_room = (uint32_t)MIN(large->size, UINT32_MAX);
    }
    h1->buffer_room -= is_complete ? (uint32_t)len : 0;
    return 0;
}

static size_t read_head(struct h1_connection *h1, struct str data)
{
    struct http_request *r = h1->request;

    for (size_t taken = 0;;) {
        struct str rest = str_drop(data, taken), line;
        ssize_t len = h1_take_line(rest, &line);
        bool is_first = h1->input == INPUT_LINE;
        unsigned status = 0;

        if (len < 0 || (is_first && !len && !h1_may_be_request(line))) {
            r->line = is_first ? pool_str(r->ctx.pool, str_take(line, 256)) : r->line;
            status = http_refuse(r, 400, "client sent invalid %s", is_first ? "request" : "header line");
        } else if (!(status = fit_line(h1, len ? (size_t)len : rest.len + 1, len > 0)) && !len) {
            return taken;
        }
        if (!status && line.len)
            status = is_first ? take_request_line(h1, line) : take_field(r, line);
        if (status) {
            refuse(h1, status);
            return data.len;
        }
        taken += (size_t)len;
        r->ctx.bytes_received += (size_t)len;
        if (is_first ? r->in.version == HTTP_09 : !line.len)
            return taken + end_head(h1, str_drop(data, taken));
    }
}

static size_t begin_request(struct h1_connection *h1, struct str data)
{
    const struct binding *binding = client_binding(h1->client);

    if (data.ptr[0] == '\r' || data.ptr[0] == '\n')
        return 1;
    if (!binding) {
        hang_up(h1, 0);
        return 0;
    }
    client_set_idle(h1->client, false);
    struct http_request *r = h1->request = http_request_create(h1->client, binding, &h1_transport, h1);
    const struct http_core_conf *conf = http_settings(r);

    r->pipelined = h1->pipelined;
    h1->input = INPUT_LINE;
    h1->buffer_room = (uint32_t)MIN(conf->client_header_buffer_size, UINT32_MAX);
    h1->large_buffers = 0;
    h1->chunked = h1->wants_body = false;
    size_t taken = read_head(h1, data);

    if (h1->conn && (h1->input == INPUT_LINE || h1->input == INPUT_FIELDS))
        timer_set(&h1->conn->timer, conf->client_header_timeout);
    return taken;
}

static size_t on_data(struct conn *conn, struct str data)
{
    struct h1_connection *h1 = conn->owner;

    switch (h1->input) {
    case INPUT_IDLE:
        return begin_request(h1, data);
    case INPUT_LINE:
    case INPUT_FIELDS:
        return read_head(h1, data);
    case INPUT_BODY:
    case INPUT_LEFTOVER:
        return read_body(h1, data);
    default:
        conn_pause(conn);
        return 0;
    }
}

/* A client may close its sending side and still want the answer. Only a producer that costs something gives up. */
static void on_end_of_input(struct h1_connection *h1, struct http_request *r)
{
    if (r->is_tunnel && h1->input == INPUT_BODY) {
        h1->body.state = BODY_DONE;
        end_body(h1);
    } else if (h1->input != INPUT_HELD && !r->body_given) {
        log_error(&r->ctx.log, LEVEL_INFO, 0, "client prematurely closed connection");
        hang_up(h1, 400);
    } else if (r->producer && r->producer->watches_client && !r->producer->outlives_client && !r->body_given) {
        log_error(&r->ctx.log, LEVEL_INFO, 0, "client prematurely closed connection");
        hang_up(h1, STATUS_CLIENT_GONE);
    }
}

static void on_end(struct conn *conn, int error)
{
    struct h1_connection *h1 = conn->owner;
    struct http_request *r = h1->request;

    if (r && !error) {
        on_end_of_input(h1, r);
        return;
    }
    if (error == EPROTO && conn_failure(conn)) {
        client_log(h1->client, LEVEL_INFO, 0, r ? "serving request" : "waiting for request", "%s", conn_failure(conn));
    } else if (r && error == ETIME) {
        log_error(&r->ctx.log, LEVEL_INFO, ETIMEDOUT, "client timed out (send_timeout)");
        conn->resets = http_settings(r)->reset_timedout_connection;
    } else if (r) {
        log_error(&r->ctx.log, error == ENODATA ? LEVEL_ERROR : LEVEL_INFO, error, "%s",
                  error == ENODATA ? "a file was truncated while being sent" : "client connection failed");
    }
    hang_up(h1, h1->input == INPUT_HELD ? STATUS_CLIENT_GONE : 400);
}

static void on_drain(struct conn *conn)
{
    const struct h1_connection *h1 = conn->owner;

    if (h1->request)
        http_drained(h1->request);
}

static void on_timeout(struct conn *conn)
{
    struct h1_connection *h1 = conn->owner;
    const struct http_request *r = h1->request;

    if (r) {
        log_error(&r->ctx.log, LEVEL_INFO, ETIMEDOUT, "client timed out (%s)",
                  h1->input == INPUT_BODY ? "client_body_timeout" : "client_header_timeout");
        conn->resets = http_settings(r)->reset_timedout_connection;
        hang_up(h1, 408);
        return;
    }
    if (h1->input == INPUT_IDLE && h1->min_timeout && !h1->client->is_idle) {
        wait_idly(h1);
        return;
    }
    conn_finish(conn, (struct conn_linger){0});
    h1_forget(h1);
    client_detach(h1->client);
}

static void on_notice(struct client *client, enum client_notice notice)
{
    struct h1_connection *h1 = client->owner;

    if (notice == CLIENT_ABORT)
        hang_up(h1, STATUS_CLIENT_GONE);
    else if (h1->input == INPUT_IDLE)
        wait_idly(h1);
}

void h1_serve(struct conn *conn, struct client *client)
{
    static const struct conn_handler handler = {on_data, on_end, .on_drain = on_drain, .on_timeout = on_timeout};
    struct h1_connection *h1 = memory_raw(sizeof *h1);

    /* The timer that the connection came with runs on until the first request. */
    *h1 = (struct h1_connection){conn, client, .idle_since = clock_now(), .idle_timeout = HTTP_FIRST_REQUEST_GRACE,
                                 .drain_grace = HTTP_FIRST_REQUEST_GRACE};
    client->notify = on_notice;
    client->owner = h1;
    conn_set_handler(conn, &handler, h1);
}

struct conn *h1_hand_over(struct http_request *r)
{
    if (r->transport != &h1_transport || r->in.has_body || r->head_sent)
        return NULL;
    struct h1_connection *h1 = r->stream;
    struct conn *conn = h1->conn;

    h1_forget(h1);
    conn_resume(conn);
    r->producer = NULL;
    http_client_gone(r, 0);
    return conn;
}
