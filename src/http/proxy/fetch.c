/* A fetch's way through the peers: preparing the request, choosing, and trying again. */
#include "event/tls/tls.h"
#include "http/core.h"
#include "http/forward/forward.h"
#include "http/h2/client.h"
#include "http/proxy/tries.h"

#define UNREPEATABLE_METHODS (METHOD_POST | METHOD_LOCK | METHOD_PATCH | METHOD_OTHER)
/* Dead idle connections and refused streams cost no try, but cannot go on for ever. */
#define MOST_FREE_RETRIES 16

unsigned fetch_condition_of(unsigned status)
{
    static const unsigned statuses[] = {500, 502, 503, 504, 403, 404, 429};

    for (size_t i = 0; status >= 400 && i < COUNT_OF(statuses); i++)
        if (statuses[i] == status)
            return ON_HTTP_500 << i;
    return 0;
}

void fetch_close_exchange(struct fetch *f)
{
    struct exchange *x = f->exchange;

    if (!x || x->closed)
        return;
    x->closed = true;
    f->active_protocol->close(x);
    f->attempt.try->bytes_sent = x->bytes_sent;
    f->attempt.try->bytes_received = x->bytes_received;
    f->attempt.try->response_length += x->body_framing;
}

static void end_try(struct fetch *f, enum try_outcome outcome)
{
    struct upstream_try *try = f->attempt.try;

    fetch_close_exchange(f);
    timer_stop(&f->timer);
    if (try && try->response_time < 0)
        try->response_time = (int64_t)(clock_now() - try->started);
    attempt_release(&f->attempt, outcome);
}

static void finish(struct fetch *f, enum try_outcome outcome)
{
    f->finished = true;
    end_try(f, outcome);
    attempt_end(&f->attempt);
    fetch_stop_meter(f);
    if (WEIR_HAVE_HTTP_MAX_CONNS)
        max_conns_leave(f);
    chain_clear(&f->body);
    chain_clear(&f->unsent);
    if (f->r->body->reader == &f->reader)
        f->r->body->reader = NULL;
}

void fetch_cancel(struct fetch *f)
{
    if (!f->finished)
        finish(f, f->response ? TRY_SUCCEEDED : TRY_PASSED_ON);
}

void fetch_try_succeeded(struct fetch *f)
{
    finish(f, TRY_SUCCEEDED);
}

static void give_up(struct fetch *f, enum try_outcome outcome, unsigned status, unsigned condition)
{
    finish(f, outcome);
    f->sink->on_failure(f, (struct fetch_failure){status, condition});
}

/* Whether sending the request again can do no harm. */
static bool may_repeat(const struct fetch *f)
{
    return !f->connected || !(f->request.method & UNREPEATABLE_METHODS) || f->conf->next_upstream & ON_NON_IDEMPOTENT;
}

static bool may_go_on(const struct fetch *f, unsigned condition)
{
    const struct fetch_conf *conf = f->conf;

    return conf->next_upstream & condition && !(conf->next_upstream & ON_OFF) && may_repeat(f) && !f->body_lost &&
           !(f->streams_body && f->connected) && attempt_has_more(&f->attempt) &&
           (!conf->next_upstream_tries || f->attempt.tries < conf->next_upstream_tries) &&
           (!conf->next_upstream_timeout || clock_now() - f->started < conf->next_upstream_timeout);
}

static void choose_peer(struct timer *timer)
{
    struct fetch *f = CONTAINER_OF(timer, struct fetch, timer);

    f->timer.fire = fetch_on_timeout;
    f->r->ctx.log.action = "connecting to upstream";
    attempt_next(&f->attempt);
}

/* From the top of the stack, since a group may be large and each of its peers may fail at once. */
static void try_again(struct fetch *f, enum try_outcome outcome)
{
    end_try(f, outcome);
    f->exchange = NULL;
    f->connected = f->body_sent = false;
    f->timer.fire = choose_peer;
    timer_set(&f->timer, 0);
}

static void fail_try(struct fetch *f, enum try_outcome outcome, unsigned status, unsigned condition)
{
    f->attempt.try->status = status;
    if (may_go_on(f, condition) ||
        (outcome == TRY_FAILED && !f->connected && !f->body_lost && attempt_fall_back(&f->attempt)))
        try_again(f, outcome);
    else
        give_up(f, outcome, status, condition);
}

void fetch_try_failed(struct fetch *f, enum failure_kind kind)
{
    const struct exchange *x = f->exchange;
    bool was_stale = kind == FAILURE_ERROR && x->reused && !x->bytes_received;

    if (f->response) {
        give_up(f, TRY_PASSED_ON, kind == FAILURE_TIMEOUT ? 504 : 502, 0);
    } else if (kind == FAILURE_LOCAL) {
        fail_try(f, TRY_PASSED_ON, 500, 0);
    } else if ((kind == FAILURE_REFUSED || (was_stale && may_repeat(f))) && !f->body_lost &&
               f->free_retries++ < MOST_FREE_RETRIES) {
        f->attempt.try->status = 502;
        try_again(f, TRY_STALE);
    } else if (kind == FAILURE_TIMEOUT) {
        fail_try(f, TRY_FAILED, 504, ON_TIMEOUT);
    } else {
        fail_try(f, was_stale ? TRY_PASSED_ON : TRY_FAILED, 502,
                 kind == FAILURE_INVALID_HEADER ? ON_INVALID_HEADER : ON_ERROR);
    }
}

bool fetch_retries_status(struct fetch *f, unsigned status)
{
    if (!may_go_on(f, fetch_condition_of(status)))
        return false;
    try_again(f, status == 403 || status == 404 ? TRY_PASSED_ON : TRY_FAILED);
    return true;
}

unsigned fetch_prepare_request(struct fetch *f)
{
    struct http_request *r = f->r;
    struct request_head *request = &f->request;

    *request = (struct request_head){.method = f->method.ptr ? http_method_of(f->method) : r->in.method,
                                     .method_name = f->method.ptr ? f->method : r->in.method_name,
                                     .authority = pass_host(&f->pass),
                                     .version = HTTP_11,
                                     .has_body = f->streams_body,
                                     .content_length = f->streams_body ? r->in.content_length : LENGTH_UNKNOWN};
    chain_clear(&f->body);
    if (r->body->is_whole && f->conf->pass_request_body && (r->in.has_body || r->in.content_length == 0)) {
        chain_share(&f->body, &r->body->whole);
        request->has_body = f->body.len > 0;
        request->content_length = (int64_t)f->body.len;
    } else if (!f->streams_body && f->conf->pass_request_body && r->in.content_length == 0) {
        request->content_length = 0;
    }
    f->protocol = &serial_protocol;
    return f->gateway->prepare(f);
}

void fetch_replace_body(struct fetch *f, struct str body)
{
    chain_clear(&f->body);
    chain_copy(&f->body, body);
    f->streams_body = false;
    f->request.has_body = body.len > 0;
    f->request.content_length = (int64_t)body.len;
}

static const struct backend_protocol *protocol_for(const struct fetch *f, const struct destination *destination)
{
    if (f->gateway->kind != BACKEND_PROXY || destination->protocol == PEER_PROTOCOL_DEFAULT)
        return f->protocol;
    return WEIR_HAVE_HTTP_V2 && destination->protocol == PEER_PROTOCOL_HTTP2 ? &h2_protocol : &serial_protocol;
}

static bool plan_connection(struct fetch *f, struct exchange *x, const struct destination *destination)
{
    /* A probe shares no connection, so that it tests that the peer accepts new ones. */
    static const struct keepalive no_keepalive;
    const struct upstream *group = f->attempt.group;

    bool is_serial = f->active_protocol == &serial_protocol;

    f->uses_tls = f->pass.tls || (destination->tls && backend_has_tls(f->gateway->kind));
    f->request.scheme = f->uses_tls || destination->upgrade_scheme ? STR("https") : STR("http");
    if (f->scheme.ptr && !(destination->upgrade_scheme && f->uses_tls))
        f->request.scheme = f->scheme;
    x->dial = (struct dial){&destination->addr, &f->conf->dial, f->source};
    x->dial.detour = WEIR_HAVE_HTTP_VIA_PROXY ? via_proxy_detour(f, destination, !is_serial) : NULL;
    if ((f->attempt.tries <= 1 || f->conf->bind_dynamic) && !dial_choose_source(&x->dial, x->ctx))
        return false;
    f->source = x->dial.from;
    if (f->uses_tls) {
        struct str name = f->pass.endpoint.addr.any.sa_family == AF_UNIX ? STR("localhost") : f->pass.endpoint.host;

        x->dial.tls = WEIR_HAVE_SSL ? tls_plan_make(x->ctx, f->gateway->kind, name, destination->sni,
                                                    is_serial ? STR_NULL : STR("\2h2"))
                                    : NULL;
        if (!x->dial.tls)
            return false;
    }
    x->keepalive = f->only ? &no_keepalive : group && group->scope ? &group->keepalive : &f->conf->keepalive;
    x->group = f->only ? f->r->ctx.client->number : group ? group->identity : 0;
    x->key = dial_key(&x->dial, x->group + (x->keepalive->local ? x->ctx->scope->identity * 31 : 0) +
                                    (uint64_t)f->gateway->kind * 2 + is_serial);
    return true;
}

static bool is_allowed(const struct fetch *f)
{
    ARRAY_FOR(condition, &f->conf->allow_upstream)
        if (!str_is_true(template_eval(*condition, &f->r->ctx)))
            return false;
    return true;
}

static void open_exchange(struct fetch *f)
{
    struct context *ctx = &f->r->ctx;
    struct exchange *x = POOL_NEW(ctx->pool, struct exchange);
    unsigned status = f->conf->request_dynamic ? fetch_prepare_request(f) : 0;

    x->fetch = f;
    x->ctx = ctx;
    x->request = &f->request;
    x->request_trailers = &f->r->body->trailers;
    x->max_head_size = MAX(f->conf->max_header_size, f->conf->buffer_size);
    x->max_fields = (size_t)f->conf->max_headers;
    x->codec = f->gateway->codec;
    x->response.content_length = LENGTH_UNKNOWN;
    f->active_protocol = protocol_for(f, f->attempt.destination);
    if (status || !plan_connection(f, x, f->attempt.destination)) {
        fail_try(f, TRY_PASSED_ON, status ? status : 500, 0);
        return;
    }
    f->exchange = x;
    f->head_size = f->interims = 0;
    timer_set(&f->timer, f->conf->connect_timeout);
    f->active_protocol->open(x);
}

static void on_peer(struct attempt *attempt, enum attempt_result result)
{
    struct fetch *f = CONTAINER_OF(attempt, struct fetch, attempt);

    if (result != ATTEMPT_READY) {
        if (attempt->try)
            attempt->try->status = 502;
        give_up(f, TRY_PASSED_ON, 502, ON_ERROR);
    } else if (is_allowed(f)) {
        open_exchange(f);
    } else {
        log_error(&f->r->ctx.log, LEVEL_ERROR, 0, "upstream connection denied by %sallow_upstream",
                  backend_prefixes[f->gateway->kind].text);
        fail_try(f, TRY_FAILED, 403, ON_DENIED);
    }
}

static void begin_admitted(struct fetch *f)
{
    struct http_request *r = f->r;
    unsigned status = fetch_prepare_request(f);

    if (status) {
        give_up(f, TRY_PASSED_ON, status, 0);
        return;
    }
    f->started = clock_now();
    if (f->only)
        attempt_begin_direct(&f->attempt, &r->ctx, f->pass.group, f->only, on_peer);
    else if (f->pass.group)
        attempt_begin(&f->attempt, &r->ctx, f->pass.group, on_peer);
    else
        attempt_begin_endpoint(&f->attempt, &r->ctx, &f->pass.endpoint, f->pass.default_port, on_peer);
    f->attempt.may_lack_tls = !f->pass.tls && backend_has_tls(f->gateway->kind);
    choose_peer(&f->timer);
}

static void begin_attempt(struct http_request *r)
{
    if (r->fetch->finished)
        return;
    if (WEIR_HAVE_HTTP_MAX_CONNS)
        max_conns_enter(r->fetch, begin_admitted);
    else
        begin_admitted(r->fetch);
}

static bool can_stream_body(const struct fetch *f)
{
    const struct gateway *gateway = f->gateway;
    const struct http_request *r = f->r;

    bool is_here = r->body->ended && r->body->queue.len <= http_settings(r)->client_body_buffer_size &&
                   http_settings(r)->client_body_in_file_only == BODY_FILE_OFF;

    return (gateway->streams || (!f->conf->request_buffering && !is_here)) && f->conf->pass_request_body &&
           !r->body->is_whole && !r->body->discarded && !r->body->streamed &&
           !(gateway->needs_length && r->in.content_length < 0) &&
           !(gateway->needs_whole_body && gateway->needs_whole_body(f));
}

void fetch_start(struct fetch *f, const struct fetch_sink *sink)
{
    struct http_request *r = f->r;
    /* What follows the head of these is the tunnel's, if there is going to be one. */
    bool may_be_tunnel = r->in.method == METHOD_CONNECT || (r->wants_upgrade && r->in.version >= HTTP_2);

    f->sink = sink;
    r->fetch = f;
    if (r->body->streamed && !r->body->is_whole && r->in.method & (METHOD_GET | METHOD_HEAD))
        http_discard_body(r);
    f->streams_body = r->in.has_body && !may_be_tunnel && can_stream_body(f);
    bool has_nothing_to_read = !r->in.has_body && r->in.content_length < 0 && !fields_has(&r->in.fields, FIELD_EXPECT);
    if (may_be_tunnel || f->streams_body || has_nothing_to_read)
        begin_attempt(r);
    else
        http_read_body(r, begin_attempt);
}

enum http_version fetch_response_version(const struct fetch *f)
{
    if (!f->exchange)
        return HTTP_11;
    return f->active_protocol != &serial_protocol ? HTTP_2 : f->exchange->is_http_10 ? HTTP_10 : HTTP_11;
}

const char *fetch_scheme(enum backend_kind kind, bool tls)
{
    static const char *const schemes[BACKEND_KINDS][2] = {
        {"http", "https"}, {"grpc", "grpcs"}, {"uwsgi", "suwsgi"}, {"fastcgi"}, {"scgi"}, {"memcached"}, {"tunnel"}};

    return schemes[kind][tls];
}

void fetch_describe(const struct fetch *f, struct log_details *details)
{
    char buffer[1024];
    struct text url = TEXT_ON(buffer, NULL);

    if (!f->attempt.try)
        return;
    struct str peer = f->attempt.try->name;

    text_printf(&url, "%s://%.*s%s", fetch_scheme(f->gateway->kind, f->uses_tls), STR_ARG(peer),
                str_starts(peer, STR("unix:")) ? ":" : "");
    if (f->gateway->kind == BACKEND_PROXY)
        text_add(&url, f->request.target);
    log_detail(details, "upstream", text_str(&url), DETAIL_QUOTED);
}
