/* The life of an HTTP/2 session and of its streams. */
#include "http/h2/session.h"

#include "event/tls/tls.h"
#include "http/h2/memory.h"

/* A peer that leaves this much unread is not listened to until it catches up. */
#define UNREAD_LIMIT ((size_t)1024 * 1024)

/* weir's own limits bound header blocks in both directions. */
#define LARGEST_BLOCK ((size_t)16 * 1024 * 1024)

/* Limits of nghttp2's that weir's own replace. Distributions added them to older releases, so the version number does
 * not tell whether they are there. */
static void lift_reset_limit(nghttp2_option *option, uint64_t burst, uint64_t rate)
    __attribute__((weakref("nghttp2_option_set_stream_reset_rate_limit")));
static void lift_continuation_limit(nghttp2_option *option, size_t count)
    __attribute__((weakref("nghttp2_option_set_max_continuations")));

static void tell_news(struct h2_session *session)
{
    struct h2_stream *stream;
    while ((stream = LIST_FIRST_ITEM(&session->news, struct h2_stream, news))) {
        link_remove(&stream->news);
        session->role->on_news(stream);
    }
}

static void run_flush(struct defer *defer)
{
    struct h2_session *session = CONTAINER_OF(defer, struct h2_session, flush);
    if (!session->conn) {
        nghttp2_session_del(session->lib);
        session->role->destroy(session);
        return;
    }
    if (h2_session_has_failed(session) && !session->terminated) {
        session->terminated = true;
        nghttp2_session_terminate_session(session->lib, session->fault_code);
    }
    h2_output_produce(session);
    tell_news(session);
    if (!session->conn)
        return;
    if (session->terminated ||
        (!nghttp2_session_want_read(session->lib) && !nghttp2_session_want_write(session->lib))) {
        session->role->on_over(session);
        return;
    }
    if (conn_backlog(session->conn) > UNREAD_LIMIT)
        conn_pause(session->conn);
    session->role->after_frames(session);
}

static void on_settings_timeout(struct timer *timer)
{
    struct h2_session *session = CONTAINER_OF(timer, struct h2_session, settings_timer);
    session->role->on_settings_timeout(session);
}

static nghttp2_session *create_library_session(struct h2_session *session, const struct h2_tuning *tuning)
{
    nghttp2_session_callbacks *callbacks = NULL;
    nghttp2_option *option = NULL;
    if (nghttp2_session_callbacks_new(&callbacks) || nghttp2_option_new(&option))
        abort();
    h2_input_callbacks(callbacks);
    h2_output_callbacks(callbacks, session->padding > 0);

    nghttp2_option_set_no_http_messaging(option, 1);
    nghttp2_option_set_no_auto_window_update(option, 1);
    nghttp2_option_set_no_closed_streams(option, 1);
    nghttp2_option_set_max_send_header_block_length(option, LARGEST_BLOCK);
    nghttp2_option_set_max_deflate_dynamic_table_size(option, tuning->table_size.encoder);
    if (lift_reset_limit)
        lift_reset_limit(option, UINT32_MAX, UINT32_MAX);
    if (lift_continuation_limit)
        lift_continuation_limit(option, LARGEST_BLOCK / H2_FRAME_SIZE);

    nghttp2_session *lib = NULL;
    if ((session->role->is_server ? nghttp2_session_server_new3 : nghttp2_session_client_new3)(&lib, callbacks, session,
                                                                                               option, &h2_memory))
        abort();
    nghttp2_option_del(option);
    nghttp2_session_callbacks_del(callbacks);
    return lib;
}

static void send_settings(struct h2_session *session, const struct h2_start *start)
{
    nghttp2_settings_entry settings[5] = {
        {NGHTTP2_SETTINGS_MAX_CONCURRENT_STREAMS, (uint32_t)start->tuning->max_streams},
        {NGHTTP2_SETTINGS_INITIAL_WINDOW_SIZE, (uint32_t)start->stream_window},
    };
    size_t count = 2;
    if (session->role->is_server) {
        settings[count++] = (nghttp2_settings_entry){NGHTTP2_SETTINGS_MAX_FRAME_SIZE, H2_LARGEST_FRAME};
        settings[count++] = (nghttp2_settings_entry){NGHTTP2_SETTINGS_ENABLE_CONNECT_PROTOCOL, 1};
    } else {
        settings[count++] = (nghttp2_settings_entry){NGHTTP2_SETTINGS_ENABLE_PUSH, start->accepts_push};
    }
    uint32_t table_size = (uint32_t)start->tuning->table_size.decoder;
    if (table_size != NGHTTP2_DEFAULT_HEADER_TABLE_SIZE)
        settings[count++] = (nghttp2_settings_entry){NGHTTP2_SETTINGS_HEADER_TABLE_SIZE, table_size};

    nghttp2_submit_settings(session->lib, NGHTTP2_FLAG_NONE, settings, count);
    nghttp2_session_set_local_window_size(session->lib, NGHTTP2_FLAG_NONE, 0, (int32_t)start->connection_window);
    if (start->tuning->settings_timeout)
        timer_set(&session->settings_timer, start->tuning->settings_timeout);
}

void h2_session_start(struct h2_session *session, const struct h2_role *role, struct conn *conn,
                      const struct h2_start *start)
{
    session->role = role;
    session->conn = conn;
    session->output_limit = H2_OUTPUT_LIMIT;
    session->flush.run = run_flush;
    session->settings_timer.fire = on_settings_timeout;
    session->chores = budget_for_chores();
    session->frame_left = role->is_server ? NGHTTP2_CLIENT_MAGIC_LEN : 0;
    session->lib = create_library_session(session, start->tuning);
    send_settings(session, start);
    h2_session_wake(session);
}

bool h2_session_cipher_is_allowed(const struct conn *conn, const struct h2_tuning *tuning)
{
    return !WEIR_HAVE_SSL || !tuning->cipher_block_list || !conn->layer || tls_conn_suits_http2(conn);
}

void h2_session_wake(struct h2_session *session)
{
    loop_defer(&session->flush);
}

void h2_session_fail(struct h2_session *session, uint32_t code, const char *format, ...)
{
    if (h2_session_has_failed(session))
        return;
    va_list args;
    va_start(args, format);
    struct text text = TEXT_ON(session->fault, NULL);
    text_vprintf(&text, format, args);
    text_str(&text);
    va_end(args);
    session->fault_code = code;
    session->reading = NULL;
    h2_session_wake(session);
}

void h2_session_goaway(struct h2_session *session, int32_t last_id)
{
    nghttp2_submit_goaway(session->lib, NGHTTP2_FLAG_NONE, last_id, NGHTTP2_NO_ERROR, NULL, 0);
    h2_session_wake(session);
}

void h2_session_close(struct h2_session *session)
{
    assert(list_is_empty(&session->streams));
    session->conn = NULL;
    timer_stop(&session->settings_timer);
    h2_session_wake(session);
}

void h2_session_drained(struct h2_session *session)
{
    size_t backlog = conn_backlog(session->conn);
    if (session->conn->paused && backlog <= UNREAD_LIMIT)
        conn_resume(session->conn);
    if (backlog < session->output_limit && nghttp2_session_want_write(session->lib))
        h2_session_wake(session);
}

void h2_stream_attach(struct h2_stream *stream, struct h2_session *session, struct pool *pool)
{
    stream->session = session;
    stream->pool = pool;
    stream->chunk_size = H2_FRAME_SIZE;
    list_append(&session->streams, &stream->link);
    session->stream_count++;
    if (stream->id)
        nghttp2_session_set_stream_user_data(session->lib, stream->id, stream);
}

void h2_stream_detach(struct h2_stream *stream)
{
    struct h2_session *session = stream->session;
    if (!session)
        return;
    if (stream->id)
        nghttp2_session_set_stream_user_data(session->lib, stream->id, NULL);
    if (session->reading == stream)
        session->reading = NULL;
    link_remove(&stream->link);
    link_remove(&stream->queued);
    link_remove(&stream->news);
    chain_clear(&stream->out);
    session->stream_count--;
    stream->session = NULL;
}

void h2_stream_reset(struct h2_stream *stream, uint32_t code)
{
    if (!stream->session || !stream->id)
        return;
    link_remove(&stream->queued);
    nghttp2_submit_rst_stream(stream->session->lib, NGHTTP2_FLAG_NONE, stream->id, code);
    h2_session_wake(stream->session);
}

void h2_stream_consume(struct h2_stream *stream, size_t len)
{
    if (!stream->session || !len || stream->peer_ended)
        return;
    nghttp2_session_consume_stream(stream->session->lib, stream->id, len);
    h2_session_wake(stream->session);
}

void h2_stream_wake(struct h2_stream *stream)
{
    if (!stream->session)
        return;
    if (!link_is_listed(&stream->news))
        list_append(&stream->session->news, &stream->news);
    h2_session_wake(stream->session);
}
