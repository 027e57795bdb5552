/* Connections to HTTP/2 backends: shares them among exchanges, keeps idle ones, and retires them. */
#include "http/h2/backend.h"

#include "core/table.h"
#include "event/listen.h"
#include "http/proxy/fetch.h"

/* Well before stream ids run out. */
#define MOST_USES ((uint64_t)1 << 29)

enum { BLOCK_SLACK = 1024 };

struct h2_set {
    struct fingerprint key;
    struct list members;
    size_t count;
};

static _Thread_local struct table usable_by_key, idle_by_group;

static struct h2_set *set_add(struct table *table, struct fingerprint key, struct h2_member *member)
{
    struct h2_set *set = table_get(table, fingerprint_str(&key));
    if (!set) {
        set = NEW(struct h2_set);
        set->key = key;
        table_put(table, fingerprint_str(&set->key), set);
    }
    list_append(&set->members, &member->link);
    set->count++;
    member->set = set;
    return set;
}

static void set_remove(struct table *table, struct h2_member *member)
{
    struct h2_set *set = member->set;
    if (!set)
        return;
    link_remove(&member->link);
    member->set = NULL;
    if (--set->count)
        return;
    table_remove(table, fingerprint_str(&set->key));
    free(set);
}

static struct h2_backend *backend_of(struct h2_session *session)
{
    return CONTAINER_OF(session, struct h2_backend, session);
}

static size_t load_of(const struct h2_backend *backend)
{
    return backend->session.stream_count + backend->waiting_count;
}

static size_t capacity_of(const struct h2_backend *backend)
{
    return MIN(backend->peer_limit, (size_t)backend->tuning.max_streams);
}

/* It takes no more exchanges, and closes after its last. */
static void retire(struct h2_backend *backend)
{
    set_remove(&usable_by_key, &backend->usable);
    h2_session_wake(&backend->session);
}

static struct h2_exchange *first_waiting(const struct h2_backend *backend)
{
    return LIST_FIRST_ITEM(&backend->waiting, struct h2_exchange, waiting);
}

static void stop_waiting(struct h2_exchange *e)
{
    if (link_is_listed(&e->waiting))
        e->backend->waiting_count--;
    link_remove(&e->waiting);
}

void h2_backend_leave(struct h2_exchange *e)
{
    struct h2_backend *backend = e->backend;
    if (!backend)
        return;
    if (e->x->closed && backend->inputs == e->inputs_before && !backend->in_doubt) {
        backend->in_doubt = true;
        /* Any answer will do, and gRPC servers hang up on repeated PINGs. */
        nghttp2_submit_settings(backend->session.lib, NGHTTP2_FLAG_NONE, NULL, 0);
    }
    stop_waiting(e);
    h2_stream_detach(&e->stream);
    e->backend = NULL;
    h2_session_wake(&backend->session);
}

/* Takes any one exchange off the connection; NULL when none is left. */
static struct exchange *take_exchange(struct h2_backend *backend)
{
    struct h2_stream *stream = LIST_FIRST_ITEM(&backend->session.streams, struct h2_stream, link);
    struct h2_exchange *e = stream ? h2_exchange_of(stream) : first_waiting(backend);
    if (!e)
        return NULL;
    h2_backend_leave(e);
    return e->x;
}

static void close_backend(struct h2_backend *backend, bool gracefully)
{
    struct conn *conn = backend->session.conn;
    set_remove(&usable_by_key, &backend->usable);
    set_remove(&idle_by_group, &backend->idle);
    timer_stop(&conn->timer);
    if (gracefully)
        conn_finish(conn, (struct conn_linger){0});
    else
        conn_close(conn);
    h2_session_close(&backend->session);
}

static void say_goodbye(struct h2_backend *backend)
{
    bool is_heard = backend->ready && !backend->in_doubt;
    if (is_heard) {
        h2_session_goaway(&backend->session, 0);
        h2_output_produce(&backend->session);
    }
    close_backend(backend, is_heard);
}

static void join(struct h2_exchange *e, size_t likely_limit);

static void move_elsewhere(struct h2_exchange *e)
{
    size_t limit = e->backend->peer_limit;
    h2_backend_leave(e);
    if (limit)
        join(e, limit);
    else
        exchange_fail(e->x, FAILURE_REFUSED, 0, "upstream allows no http2 streams");
}

static void start_stream(struct h2_backend *backend, struct h2_exchange *e)
{
    struct h2_session *session = &backend->session;
    stop_waiting(e);
    session->limits.block = MAX(session->limits.block, 2 * e->x->max_head_size + BLOCK_SLACK);
    e->x->reused = backend->has_sent && backend->has_settings;
    backend->has_sent = true;
    h2_stream_attach(&e->stream, session, e->x->ctx->pool);
    h2_exchange_send_head(e);
}

/* Until its SETTINGS say how many streams the backend allows, it gets only one. */
static void admit_waiting(struct h2_backend *backend)
{
    struct h2_exchange *e;
    while (backend->ready && (e = first_waiting(backend))) {
        if (!backend->has_settings && (backend->has_sent || h2_exchange_wants_upgrade(e)))
            return;
        if (backend->session.stream_count < capacity_of(backend))
            start_stream(backend, e);
        else
            move_elsewhere(e);
    }
}

static void on_goaway(struct h2_backend *backend, const nghttp2_goaway *goaway)
{
    retire(backend);
    struct h2_exchange *e;
    while ((e = first_waiting(backend)))
        move_elsewhere(e);

    /* Streams that the backend has not processed are sent again, unless a lone one may be what it objects to. */
    struct h2_stream *stream = LIST_FIRST_ITEM(&backend->session.streams, struct h2_stream, link);
    if (goaway->error_code != NGHTTP2_NO_ERROR && backend->session.stream_count == 1 &&
        stream->id > goaway->last_stream_id) {
        e = h2_exchange_of(stream);
        h2_backend_leave(e);
        exchange_fail(e->x, FAILURE_INVALID_HEADER, 0, "upstream sent goaway with error %u", goaway->error_code);
    }
}

static void on_received(struct h2_session *session, struct h2_stream *stream, const nghttp2_frame *frame)
{
    struct h2_backend *backend = backend_of(session);
    if (stream) {
        h2_exchange_on_received(h2_exchange_of(stream), frame);
    } else if (frame->hd.type == NGHTTP2_GOAWAY) {
        on_goaway(backend, &frame->goaway);
    } else if (frame->hd.type == NGHTTP2_SETTINGS) {
        backend->has_settings = true;
        backend->peer_limit =
            nghttp2_session_get_remote_settings(session->lib, NGHTTP2_SETTINGS_MAX_CONCURRENT_STREAMS);
        admit_waiting(backend);
    }
}

static void on_sent(struct h2_session *session, struct h2_stream *stream, const nghttp2_frame *frame)
{
    if (stream)
        h2_exchange_of(stream)->x->bytes_sent += H2_FRAME_HEAD_SIZE + frame->hd.length;
}

static void on_news(struct h2_stream *stream)
{
    exchange_drained(h2_exchange_of(stream)->x);
}

static void after_frames(struct h2_session *session)
{
    struct h2_backend *backend = backend_of(session);
    if (load_of(backend) || backend->idle.set)
        return;
    if (!backend->usable.set || backend->in_doubt || !backend->ready || !backend->keepalive.connections ||
        !backend->keepalive.timeout || worker_is_quitting()) {
        say_goodbye(backend);
        return;
    }
    timer_set(&session->conn->timer, backend->keepalive.timeout);
    struct h2_set *idle = set_add(&idle_by_group, (struct fingerprint){backend->group, 0}, &backend->idle);
    if (idle->count > (size_t)backend->keepalive.connections)
        say_goodbye(LIST_FIRST_ITEM(&idle->members, struct h2_backend, idle.link));
}

static void on_over(struct h2_session *session)
{
    struct h2_backend *backend = backend_of(session);
    retire(backend);
    enum failure_kind kind = session->fault_code == NGHTTP2_SETTINGS_TIMEOUT ? FAILURE_TIMEOUT : FAILURE_INVALID_HEADER;
    for (struct exchange *x; (x = take_exchange(backend));) {
        if (h2_session_has_failed(session))
            exchange_fail(x, kind, 0, "upstream %s", session->fault);
        else
            exchange_fail(x, FAILURE_REFUSED, 0, "upstream sent goaway before the request");
    }
    close_backend(backend, backend->ready);
}

static void on_settings_timeout(struct h2_session *session)
{
    retire(backend_of(session));
    h2_session_fail(session, NGHTTP2_SETTINGS_TIMEOUT, "did not acknowledge http2 settings in time");
}

static void destroy(struct h2_session *session)
{
    free(backend_of(session));
}

static const struct h2_role role = {
    .on_block = h2_exchange_on_block,
    .on_field = h2_exchange_on_field,
    .on_bytes = h2_exchange_on_bytes,
    .on_received = on_received,
    .on_sent = on_sent,
    .on_closed = h2_exchange_on_closed,
    .on_news = on_news,
    .after_frames = after_frames,
    .on_over = on_over,
    .on_settings_timeout = on_settings_timeout,
    .destroy = destroy,
};

static void on_ready(struct conn *conn)
{
    struct h2_backend *backend = conn->owner;
    if (!h2_session_cipher_is_allowed(conn, &backend->tuning)) {
        h2_session_fail(&backend->session, NGHTTP2_INADEQUATE_SECURITY, "chose a cipher that HTTP/2 forbids");
        return;
    }
    backend->ready = true;
    admit_waiting(backend);
}

static size_t on_data(struct conn *conn, struct str data)
{
    struct h2_backend *backend = conn->owner;
    backend->inputs++;
    backend->in_doubt = false;
    return h2_session_receive(&backend->session, data);
}

static void on_end(struct conn *conn, int error)
{
    struct h2_backend *backend = conn->owner;
    retire(backend);
    if (h2_session_has_failed(&backend->session))
        return;
    for (struct exchange *x; (x = take_exchange(backend));) {
        if (backend->has_settings && !((const struct h2_exchange *)x->state)->stream.head_sent)
            exchange_fail(x, FAILURE_REFUSED, error, "upstream closed connection before the request was sent");
        else if (error || conn_failure(conn))
            exchange_conn_failed(x, conn, error);
        else
            exchange_fail(x, FAILURE_ERROR, 0, "upstream prematurely closed connection");
    }
    close_backend(backend, false);
}

static void on_drain(struct conn *conn)
{
    h2_session_drained(&((struct h2_backend *)conn->owner)->session);
}

static void on_timeout(struct conn *conn)
{
    say_goodbye(conn->owner);
}

static const struct conn_handler handler = {
    .on_data = on_data,
    .on_end = on_end,
    .on_ready = on_ready,
    .on_drain = on_drain,
    .on_timeout = on_timeout,
};

static bool is_tuned_for(const struct h2_backend *backend, const struct h2_conf *conf)
{
    const struct h2_tuning *a = &backend->tuning;
    const struct h2_tuning *b = &conf->back;
    return a->window.stream == b->window.stream && a->window.connection == b->window.connection &&
           a->table_size.encoder == b->table_size.encoder && a->table_size.decoder == b->table_size.decoder &&
           a->max_streams == b->max_streams && a->cipher_block_list == b->cipher_block_list &&
           backend->accepts_push == conf->push_preload;
}

static struct h2_backend *find_with_room(const struct exchange *x, const struct h2_conf *conf)
{
    struct h2_set *set = table_get(&usable_by_key, fingerprint_str(&x->key));
    if (!set)
        return NULL;
    LIST_FOR(backend, &set->members, struct h2_backend, usable.link)
        if (load_of(backend) < capacity_of(backend) && !backend->in_doubt &&
            !h2_session_has_failed(&backend->session) && is_tuned_for(backend, conf))
            return backend;
    return NULL;
}

static struct h2_backend *connect_backend(const struct exchange *x, const struct h2_conf *conf, size_t likely_limit)
{
    struct h2_backend *backend = NEW(struct h2_backend);
    struct conn *conn = dial_start(&x->dial, &x->ctx->log, &handler, backend);
    if (!conn) {
        free(backend);
        return NULL;
    }
    conn->send_timeout = x->fetch->conf->send_timeout;
    backend->key = x->key;
    backend->group = x->group;
    backend->tuning = conf->back;
    backend->accepts_push = conf->push_preload;
    backend->peer_limit = likely_limit;
    backend->session.limits = (struct h2_block_limits){H2_FRAME_SIZE, SIZE_MAX};
    h2_session_start(&backend->session, &role, conn,
                     &(struct h2_start){.tuning = &conf->back,
                                        .stream_window = conf->back.window.stream,
                                        .connection_window = conf->back.window.connection,
                                        .accepts_push = conf->push_preload});
    set_add(&usable_by_key, x->key, &backend->usable);
    return backend;
}

static bool is_worn_out(const struct h2_backend *backend)
{
    const struct keepalive *limits = &backend->keepalive;
    return backend->uses >= MOST_USES || (limits->requests && backend->uses >= (uint64_t)limits->requests) ||
           (limits->lifetime && clock_now() - backend->session.conn->born > limits->lifetime);
}

static void join(struct h2_exchange *e, size_t likely_limit)
{
    struct exchange *x = e->x;
    const struct h2_conf *conf = http_v2_conf(x->ctx->scope);
    struct h2_backend *backend = find_with_room(x, conf);
    if (!backend)
        backend = connect_backend(x, conf, likely_limit);
    if (!backend) {
        exchange_fail(x, FAILURE_LOCAL, 0, "cannot open a connection");
        return;
    }
    set_remove(&idle_by_group, &backend->idle);
    timer_mute(&backend->session.conn->timer);
    backend->keepalive = *x->keepalive;
    backend->uses++;
    if (is_worn_out(backend))
        retire(backend);

    e->backend = backend;
    e->inputs_before = backend->inputs;
    list_append(&backend->waiting, &e->waiting);
    backend->waiting_count++;
    admit_waiting(backend);
}

void h2_backend_join(struct h2_exchange *e)
{
    join(e, SIZE_MAX);
}

void h2_backends_end(void)
{
    while (usable_by_key.count) {
        TABLE_FOR(entry, &usable_by_key) {
            struct h2_set *set = entry->value;
            struct h2_backend *backend = LIST_FIRST_ITEM(&set->members, struct h2_backend, usable.link);
            while (take_exchange(backend))
                continue;
            close_backend(backend, false);
            break;
        }
    }
    table_clear(&usable_by_key);
    table_clear(&idle_by_group);
}
