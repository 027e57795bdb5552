/* One exchange of a fetch: feeding it the request body, keeping its timeouts, and taking its reports. */
#include "event/pace.h"
#include "http/forward/forward.h"
#include "http/proxy/tries.h"

#include <errno.h>

/* How much of a streamed body is queued for the backend at a time, and kept in case it must be sent again. */
#define BODY_WINDOW ((size_t)64 * 1024)
/* The same for a whole body, whose framing takes memory though the body is in a file. */
#define WHOLE_BODY_WINDOW ((size_t)4 * 1024 * 1024)
#define MOST_INTERIMS 64
#define FIELD_OVERHEAD 4
/* Clients disagree on which of two such fields counts, so only the first is taken. */
#define SINGLE_FIELDS                                                                                                  \
    (FIELD_BIT(FIELD_CONTENT_TYPE) | FIELD_BIT(FIELD_LOCATION) | FIELD_BIT(FIELD_ETAG) |                               \
     FIELD_BIT(FIELD_LAST_MODIFIED) | FIELD_BIT(FIELD_EXPIRES) | FIELD_BIT(FIELD_DATE))

/* Holds the response body back for *_limit_rate. */
struct meter {
    struct fetch *fetch;
    struct pace pace;
    struct timer timer;
    struct chain held;
    bool has_last;
};

static const char *prefix_of(const struct fetch *f)
{
    return backend_prefixes[f->gateway->kind].text;
}

static bool is_held_back(const struct fetch *f)
{
    return f->paused || (f->meter && f->meter->held.len);
}

/* No clock runs while the client is the one that keeps the exchange waiting. */
static void keep_time(struct fetch *f)
{
    const struct exchange *x = f->exchange;

    if (f->finished || !f->connected || x->closed)
        return;
    f->is_sending = (f->request.has_body || f->streams_body) && f->active_protocol->backlog(x);
    if (!is_held_back(f) && (f->is_sending || f->body_sent || f->response))
        timer_set(&f->timer, f->is_sending ? f->conf->send_timeout : f->conf->read_timeout);
    else
        timer_mute(&f->timer);
}

void fetch_on_timeout(struct timer *timer)
{
    struct fetch *f = CONTAINER_OF(timer, struct fetch, timer);

    if (f->connected && f->is_sending)
        f->r->ctx.log.action = "sending request to upstream";
    exchange_fail(f->exchange, FAILURE_TIMEOUT, 0, "upstream timed out (%d: %s; see %s%s_timeout)", ETIMEDOUT,
                  "Connection timed out", prefix_of(f),
                  !f->connected   ? "connect"
                  : f->is_sending ? "send"
                                  : "read");
}

void fetch_pause(struct fetch *f, bool paused)
{
    bool changes = paused != f->paused;

    f->paused = paused;
    if (f->finished || !f->connected || f->exchange->closed)
        return;
    f->active_protocol->pause(f->exchange, is_held_back(f));
    if (changes)
        keep_time(f);
}

static void feed_body(struct body_reader *reader)
{
    struct fetch *f = CONTAINER_OF(reader, struct fetch, reader);
    struct exchange *x = f->exchange;
    struct chain more = {0};

    if (!f->connected || x->closed || f->body_sent || f->active_protocol->backlog(x) >= BODY_WINDOW)
        return;
    http_take_body(f->r, &more);
    f->body_sent = f->r->body->ended;
    f->body_lost |= f->response || f->unsent.len + more.len > BODY_WINDOW;
    if (f->body_lost)
        chain_clear(&f->unsent);
    else
        chain_share(&f->unsent, &more);
    if (f->body_sent && !f->body_lost && !f->r->body->is_whole) {
        /* It was short enough to keep, so $request_body and error_page can have it too. */
        chain_share(&f->r->body->whole, &f->unsent);
        f->r->body->is_whole = true;
    }
    if (more.len || f->body_sent)
        f->active_protocol->send_body(x, &more, f->body_sent);
    chain_clear(&more);
    keep_time(f);
}

static void start_streaming(struct fetch *f)
{
    f->streams_body = true;
    f->body_sent = false;
    f->reader.on_body = feed_body;
    http_stream_body(f->r, &f->reader);
}

static void feed_whole_body(struct fetch *f)
{
    struct chain more = {0};

    chain_move(&more, &f->unsent, WHOLE_BODY_WINDOW);
    f->body_sent = !f->unsent.len;
    if (more.len)
        f->active_protocol->send_body(f->exchange, &more, f->body_sent);
    chain_clear(&more);
}

static void resume_streaming(struct fetch *f)
{
    struct exchange *x = f->exchange;
    struct chain start = {0};

    chain_share(&start, &f->unsent);
    if (start.len)
        f->active_protocol->send_body(x, &start, false);
    chain_clear(&start);
    if (!x->closed)
        start_streaming(f);
}

void exchange_connected(struct exchange *x)
{
    struct fetch *f = x->fetch;

    if (x->closed)
        return;
    f->connected = true;
    f->attempt.try->connect_time = (int64_t)(clock_now() - f->attempt.try->started);
    f->r->ctx.log.action = "reading response header from upstream";
    if (f->streams_body) {
        resume_streaming(f);
    } else {
        chain_clear(&f->unsent);
        chain_share(&f->unsent, &f->body);
        feed_whole_body(f);
    }
    keep_time(f);
}

void exchange_drained(struct exchange *x)
{
    struct fetch *f = x->fetch;

    if (x->closed || !f->connected || (!f->request.has_body && !f->streams_body))
        return;
    if (f->streams_body && f->r->body->reader == &f->reader)
        feed_body(&f->reader);
    else if (!f->streams_body && !f->body_sent && f->active_protocol->backlog(x) < BODY_WINDOW)
        feed_whole_body(f);
    keep_time(f);
}

void exchange_progress(struct exchange *x)
{
    if (!x->closed)
        keep_time(x->fetch);
}

PRINTF(3, 0) static void note_problem(struct exchange *x, int error, const char *format, va_list args)
{
    struct text problem = TEXT_IN(x->ctx->pool);

    text_vprintf(&problem, format, args);
    if (error)
        text_printf(&problem, " (%d: %s)", error, strerror(error));
    x->fetch->problem = text_str(&problem);
}

void exchange_fail(struct exchange *x, enum failure_kind kind, int error, const char *format, ...)
{
    bool is_routine = kind == FAILURE_REFUSED || (kind == FAILURE_ERROR && x->reused && !x->bytes_received);
    va_list args;

    if (x->closed)
        return;
    va_start(args, format);
    if (x->fetch->only)
        note_problem(x, error, format, args);
    else
        log_verror(&x->ctx->log, is_routine ? LEVEL_WARN : LEVEL_ERROR, error, format, args);
    va_end(args);
    fetch_try_failed(x->fetch, kind);
}

void exchange_conn_failed(struct exchange *x, const struct conn *conn, int error)
{
    if (x->closed)
        return;
    if (!conn->connecting && !x->fetch->connected && conn->layer)
        x->ctx->log.action = "SSL handshaking to upstream";
    if (conn_failure(conn))
        exchange_fail(x, FAILURE_ERROR, 0, "%s", conn_failure(conn));
    else
        exchange_fail(x, error == ETIME || error == ETIMEDOUT ? FAILURE_TIMEOUT : FAILURE_ERROR, error, "%s failed",
                      conn->connecting     ? "connect()"
                      : conn_backlog(conn) ? "send()"
                                           : "recv()");
}

void exchange_too_big(struct exchange *x)
{
    exchange_fail(x, FAILURE_INVALID_HEADER, 0, "upstream sent too big header (see %smax_header_size)",
                  prefix_of(x->fetch));
}

bool exchange_field(struct exchange *x, struct fields *fields, struct field field)
{
    struct fetch *f = x->fetch;

    f->head_size += field.name.len + field.value.len + FIELD_OVERHEAD;
    if (f->head_size > x->max_head_size) {
        exchange_too_big(x);
    } else if (fields->count >= x->max_fields) {
        exchange_fail(x, FAILURE_INVALID_HEADER, 0, "upstream sent too many header lines (see %smax_headers)",
                      prefix_of(f));
    } else if (field.id == FIELD_CONTENT_LENGTH && fields == &x->response.fields &&
               (fields_has(fields, field.id) || (x->response.content_length = str_to_number(field.value)) < 0)) {
        exchange_fail(x, FAILURE_INVALID_HEADER, 0, "upstream sent %s \"Content-Length\" header: \"%.*s\"",
                      fields_has(fields, field.id) ? "duplicate" : "invalid", STR_ARG(field.value));
    } else if (fields->present & SINGLE_FIELDS & FIELD_BIT(field.id)) {
        log_error(&x->ctx->log, LEVEL_WARN, 0, "upstream sent duplicate header line: \"%.*s: %.*s\", ignored",
                  STR_ARG(field.name), STR_ARG(field.value));
    } else {
        fields_push(fields, x->ctx->pool, field);
    }
    return !x->closed;
}

static void deliver(struct fetch *f, struct chain *body, bool last)
{
    if (last) {
        f->trailers = &f->exchange->trailers;
        fetch_try_succeeded(f);
    }
    if (body->len || last)
        f->sink->on_body(f, body, last);
    chain_clear(body);
}

static void run_meter(struct timer *timer)
{
    struct meter *meter = CONTAINER_OF(timer, struct meter, timer);
    struct fetch *f = meter->fetch;
    struct chain allowed = {0};

    chain_move(&allowed, &meter->held, pace_take(&meter->pace, meter->held.len, timer));
    deliver(f, &allowed, meter->has_last && !meter->held.len);
    fetch_pause(f, f->paused);
    keep_time(f);
}

static void start_meter(struct fetch *f)
{
    size_t rate = f->conf->limit_rate && f->conf->buffering ? template_size(f->conf->limit_rate, &f->r->ctx, 0) : 0;

    if (!rate)
        return;
    f->meter = POOL_NEW(f->r->ctx.pool, struct meter);
    *f->meter = (struct meter){f, {rate}, {run_meter}};
}

void fetch_stop_meter(struct fetch *f)
{
    if (!f->meter)
        return;
    timer_stop(&f->meter->timer);
    chain_clear(&f->meter->held);
}

static void take_interim(struct exchange *x, struct fetch *f)
{
    if (++f->interims > MOST_INTERIMS) {
        exchange_fail(x, FAILURE_INVALID_HEADER, 0, "upstream sent too many interim responses");
        return;
    }
    if (f->sink->on_interim)
        f->sink->on_interim(f, &x->response);
    x->response = (struct response_head){.content_length = LENGTH_UNKNOWN};
    keep_time(f);
}

void exchange_head(struct exchange *x, bool last)
{
    struct fetch *f = x->fetch;
    struct http_request *r = f->r;
    unsigned status = x->response.status;

    if (x->closed)
        return;
    if (status < 200 && status != 101) {
        take_interim(x, f);
        return;
    }
    if (status == 101 && (!r->wants_upgrade || !f->body_sent)) {
        exchange_fail(x, FAILURE_INVALID_HEADER, 0, "upstream switched protocols without being asked to");
        return;
    }
    f->attempt.try->status = status;
    f->attempt.try->header_time = (int64_t)(clock_now() - f->attempt.try->started);
    if (status >= 400 && fetch_retries_status(f, status))
        return;
    f->response = &x->response;
    f->head_size = 0;
    r->ctx.log.action = "reading upstream";
    attempt_answered(&f->attempt);
    f->cookie = attempt_cookie(&f->attempt);
    if (last)
        fetch_try_succeeded(f);
    else
        start_meter(f);
    f->sink->on_head(f, last);
    if (WEIR_HAVE_HTTP_MAX_CONNS && r->is_tunnel)
        max_conns_leave(f);
    if (r->is_tunnel && !f->finished)
        start_streaming(f);
    keep_time(f);
}

void exchange_body(struct exchange *x, struct chain *body, bool last)
{
    struct fetch *f = x->fetch;
    struct chain none = {0};

    body = body ? body : &none;
    if (x->closed) {
        chain_clear(body);
        return;
    }
    f->attempt.try->response_length += body->len;
    if (!f->meter) {
        deliver(f, body, last);
        keep_time(f);
        return;
    }
    chain_move_all(&f->meter->held, body);
    f->meter->has_last = last;
    if (last) {
        fetch_close_exchange(f);
        timer_stop(&f->timer);
    }
    run_meter(&f->meter->timer);
}

void exchange_bytes(struct exchange *x, struct str bytes, bool last)
{
    struct chain body = {0};

    chain_copy(&body, bytes);
    exchange_body(x, &body, last);
}
