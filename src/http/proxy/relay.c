/* Passing a backend's response to the client. */
#include "http/proxy/relay.h"
#include "core/date.h"
#include "http/core.h"
#include "http/forward/forward.h"
#include "http/output.h"
#include "http/uri.h"
#include "os/file.h"

#include <errno.h>

/* The response goes to disk only after the client has kept the backend waiting this long. */
#define PATIENCE_MS 20

struct relay {
    struct http_producer producer;
    struct fetch *fetch;
    size_t memory_limit;
    struct timer patience;
    struct block *file; /* holds what a slow client has not taken */
    struct chain held;  /* the part of it that the client has not been offered */
    size_t file_size, file_limit;
    bool spilling, has_warned, wants_body;
};

static bool is_hidden(const struct fetch_conf *conf, const struct field *field)
{
    if (field->id != FIELD_OTHER)
        return conf->hidden & FIELD_BIT(field->id);
    ARRAY_FOR(name, &conf->hidden_others)
        if (str_ieq(*name, field->name))
            return true;
    return false;
}

static void copy_fields(const struct fetch *f, struct fields *to, const struct fields *from, uint64_t wanted)
{
    ARRAY_FOR(field, from)
        if (wanted & FIELD_BIT(field->id) && !is_hidden(f->conf, field))
            fields_push(to, f->r->ctx.pool, *field);
}

#define END_TO_END (~(FIELDS_HOP_BY_HOP | FIELD_BIT(FIELD_CONTENT_LENGTH)))

static struct str accel_field(const struct fetch *f, enum field_id id, enum ignored_field ignored)
{
    return f->conf->ignore_headers & ignored ? STR_NULL : fields_get(&f->response->fields, id);
}

static void apply_accel_rate(const struct fetch *f)
{
    struct str value = accel_field(f, FIELD_X_ACCEL_LIMIT_RATE, IGNORE_ACCEL_LIMIT_RATE);
    int64_t rate = str_is(value, "off") ? 0 : str_to_number(value);

    if (rate >= 0) {
        f->r->limit_rate = (size_t)rate;
        f->r->limit_rate_set = true;
    }
}

static void follow_accel_redirect(struct fetch *f, struct str target)
{
    const uint64_t kept = FIELD_BIT(FIELD_CONTENT_TYPE) | FIELD_BIT(FIELD_SET_COOKIE) | FIELD_BIT(FIELD_CACHE_CONTROL) |
                          FIELD_BIT(FIELD_CONTENT_DISPOSITION) | FIELD_BIT(FIELD_EXPIRES) |
                          FIELD_BIT(FIELD_ACCEPT_RANGES);
    struct http_request *r = f->r;
    struct uri_parts parts;

    copy_fields(f, &r->out.fields, &f->response->fields, kept);
    apply_accel_rate(f);
    if (str_starts(target, STR("@"))) {
        http_redirect_named(r, target);
    } else if (uri_parse_internal(r->ctx.pool, target, &parts)) {
        http_become_get(r);
        http_redirect(r, parts.path, parts.args);
    } else {
        log_error(&r->ctx.log, LEVEL_ERROR, 0, "unsafe URI \"%.*s\" was detected", STR_ARG(target));
        http_fail(r, 404);
    }
}

bool relay_diverts(struct fetch *f)
{
    struct http_request *r = f->r;
    unsigned status = f->response->status;
    struct str target = accel_field(f, FIELD_X_ACCEL_REDIRECT, IGNORE_ACCEL_REDIRECT);

    if (status >= 300 &&
        (f->gateway->has_no_error_pages || (f->conf->intercept_errors && http_has_error_page(r, status)))) {
        copy_fields(f, &r->out.fields, &f->response->fields, status == 401 ? FIELD_BIT(FIELD_WWW_AUTHENTICATE) : 0);
        http_fail(r, status);
        return true;
    }
    if (target.ptr)
        follow_accel_redirect(f, target);
    return target.ptr != NULL;
}

void relay_copy_head(struct fetch *f)
{
    const struct response_head *response = f->response;
    struct http_request *r = f->r;
    bool passes_upgrade = response->status == 101 || r->in.version < HTTP_2;

    r->out.status = response->status;
    r->out.reason = response->reason;
    r->out.content_length = response->content_length;
    if (fields_has(&response->fields, FIELD_CONTENT_TYPE))
        fields_remove(&r->out.fields, FIELD_CONTENT_TYPE);
    copy_fields(f, &r->out.fields, &response->fields, END_TO_END | (passes_upgrade ? FIELD_BIT(FIELD_UPGRADE) : 0));
    if (f->gateway->kind <= BACKEND_GRPC)
        r->left_to_backend = ~f->conf->hidden;
    if (f->cookie.ptr)
        fields_add(&r->out.fields, r->ctx.pool, FIELD_SET_COOKIE, f->cookie);
    if (fields_has(&r->out.fields, FIELD_LAST_MODIFIED))
        r->last_modified =
            f->last_modified ? *f->last_modified : date_parse(fields_get(&r->out.fields, FIELD_LAST_MODIFIED));
    r->skip_conditionals = !(f->withheld & FIELD_BIT(FIELD_IF_MODIFIED_SINCE));
    if (f->conf->force_ranges) {
        fields_remove(&r->out.fields, FIELD_ACCEPT_RANGES);
        r->allow_ranges = r->single_range = true;
    }
    apply_accel_rate(f);
    if (f->gateway->adapt)
        f->gateway->adapt(f);
    if (WEIR_HAVE_HTTP_FORWARDED && f->gateway->kind == BACKEND_PROXY)
        forwarded_edit_response(f);
}

static bool wants_buffering(const struct fetch *f)
{
    struct str asked = accel_field(f, FIELD_X_ACCEL_BUFFERING, IGNORE_ACCEL_BUFFERING);

    return str_ieq(asked, STR("yes")) || (f->conf->buffering && !str_ieq(asked, STR("no")));
}

bool relay_may_keep(const struct fetch *f)
{
    return wants_buffering(f) && !accel_field(f, FIELD_X_ACCEL_REDIRECT, IGNORE_ACCEL_REDIRECT).ptr;
}

static void choose_buffering(struct relay *relay, const struct fetch *f)
{
    const struct fetch_conf *conf = f->conf;
    bool buffers = wants_buffering(f);

    buffers &= !f->gateway->streams && !f->r->is_tunnel && BACKENDS_BUFFERED >> f->gateway->kind & 1;
    relay->memory_limit =
        MAX(buffers ? (size_t)conf->buffers.count * conf->buffers.size : conf->buffer_size, HTTP_BACKLOG_LIMIT);
    relay->file_limit = buffers ? conf->max_temp_file_size : 0;
}

/* A file is never written over, since the kernel may still be sending from it; the next one is new. */
static void drop_file(struct relay *relay)
{
    block_release(relay->file);
    relay->file = NULL;
    relay->file_size = 0;
}

static void pass_held(struct relay *relay, bool last)
{
    struct chain body = {0};

    chain_move_all(&body, &relay->held);
    if (body.len || last)
        http_send_body(relay->fetch->r, &body, last);
}

static void regulate(struct relay *relay)
{
    struct fetch *f = relay->fetch;

    /* Pieces of the file join up while they are held. Framed one by one, each would cost a block of memory. */
    if (relay->held.len && (!relay->spilling || http_backlog(f->r) < relay->memory_limit))
        pass_held(relay, false);
    if (f->finished || !relay->wants_body)
        return;
    size_t backlog = http_backlog(f->r) + relay->held.len;
    bool has_room = backlog < relay->memory_limit, may_splice = http_takes_pipes(f->r) && !f->needs_bytes;

    if (!backlog && relay->file)
        drop_file(relay);
    if (has_room || relay->file_size >= relay->file_limit)
        relay->spilling = false;
    /* Between pipes, waiting for the last to empty is cheaper than copying. */
    bool waits = !relay->spilling && (!has_room || (f->takes_pipes && backlog && f->paused));

    if (!waits || relay->file_size >= relay->file_limit)
        timer_mute(&relay->patience);
    else if (!timer_is_set(&relay->patience))
        timer_set(&relay->patience, PATIENCE_MS);
    f->takes_pipes = may_splice && !relay->spilling;
    fetch_pause(f, waits);
}

static void lose_patience(struct timer *timer)
{
    struct relay *relay = CONTAINER_OF(timer, struct relay, patience);

    relay->spilling = true;
    relay->fetch->takes_pipes = false;
    regulate(relay);
}

/* Puts as much of the body as it can in the file. A disk that fails only ends the buffering. */
static void spill(struct relay *relay, struct chain *body)
{
    const struct fetch *f = relay->fetch;
    const char *directory = f->conf->temp_path.ptr;
    struct chain stored = {0};
    size_t len = body->len;

    if (!relay->file) {
        int fd = file_open_unnamed(directory);

        relay->file = fd < 0 ? NULL : block_of_file(fd);
    }
    if (!relay->file || !chain_write(body, relay->file->fd, (off_t)relay->file_size)) {
        log_error(&f->r->ctx.log, LEVEL_CRIT, errno, "buffering an upstream response in \"%s\" failed", directory);
        relay->file_limit = 0;
    } else if (!relay->has_warned) {
        relay->has_warned = true;
        log_error(&f->r->ctx.log, LEVEL_WARN, 0, "an upstream response is buffered to a temporary file in %s",
                  directory);
    }
    len -= body->len;
    if (len)
        chain_add_file(&stored, relay->file, (off_t)relay->file_size, len);
    relay->file_size += len;
    chain_move_all(&stored, body);
    *body = stored;
}

static void on_head(struct fetch *f, bool last)
{
    struct relay *relay = f->relay;
    struct http_request *r = f->r;
    unsigned status = f->response->status;

    if (relay_diverts(f))
        return;
    r->is_tunnel = status == 101 || (r->in.method == METHOD_CONNECT && status / 100 == 2);
    relay_copy_head(f);
    /* The backend was asked with another method than the client's, and has left the body out. */
    if (last && r->out.content_length > 0 && r->in.method != METHOD_HEAD && status != 304)
        r->out.content_length = 0;
    r->expect_trailers |= f->conf->pass_trailers && !last && r->out.content_length < 0;
    choose_buffering(relay, f);
    relay->wants_body = http_send_head(r);
    if (relay->wants_body && last)
        http_send_body(r, NULL, true);
    regulate(relay);
}

static void on_body(struct fetch *f, struct chain *body, bool last)
{
    struct relay *relay = f->relay;

    if (!relay->wants_body) {
        chain_clear(body);
        return;
    }
    /* *_ignore_client_abort has let the backend answer; a body for nobody might never end. */
    if (f->r->client_gone && !f->needs_bytes && !last) {
        chain_clear(body);
        http_abort(f->r, STATUS_CLIENT_GONE);
        return;
    }
    if (last && f->trailers && (f->conf->pass_trailers || f->gateway->streams))
        copy_fields(f, &f->r->trailers, f->trailers, END_TO_END);
    if (relay->spilling && body->len)
        spill(relay, body);
    /* A pipe costs two descriptors, so a client that falls behind gets no more of them. */
    if (body->len && !body->first->ptr && f->takes_pipes)
        f->paused = true;
    chain_move_all(&relay->held, body);
    if (last || !relay->spilling)
        pass_held(relay, last);
    regulate(relay);
}

static void on_failure(struct fetch *f, struct fetch_failure failure)
{
    if (f->relay)
        pass_held(f->relay, false);
    if (f->r->head_sent && !f->r->is_tunnel)
        http_cut_short(f->r);
    else if (!f->r->body_given)
        http_fail(f->r, failure.status);
}

static void on_interim(struct fetch *f, const struct response_head *head)
{
    struct http_request *r = f->r;
    struct fields fields = {0};

    if (head->status == 100 || !templates_any_true(&http_settings(r)->early_hints, &r->ctx))
        return;
    copy_fields(f, &fields, &head->fields, END_TO_END);
    if (fields.count || head->status != 103)
        http_send_interim(r, head->status, &fields);
}

const struct fetch_sink relay_sink = {on_head, on_body, on_failure, on_interim};

static void on_drain(struct http_producer *producer)
{
    regulate(CONTAINER_OF(producer, struct relay, producer));
}

static void cancel(struct http_producer *producer)
{
    struct relay *relay = CONTAINER_OF(producer, struct relay, producer);

    relay->wants_body = false;
    timer_stop(&relay->patience);
    chain_clear(&relay->held);
    drop_file(relay);
    fetch_cancel(relay->fetch);
}

void relay_attach(struct fetch *f)
{
    struct relay *relay = f->relay = POOL_NEW(f->r->ctx.pool, struct relay);

    relay->producer = (struct http_producer){cancel, on_drain, true, f->conf->ignore_client_abort};
    relay->fetch = f;
    relay->patience.fire = lose_patience;
    http_set_producer(f->r, &relay->producer);
}

void relay_start(struct fetch *f)
{
    relay_attach(f);
    fetch_start(f, &relay_sink);
}
