/* The life of a connection: its packets in, its turn and timer, and its end. */
#include "event/quic/connection.h"

#include "event/listen/listener.h"
#include "event/quic/handshake.h"

#include <errno.h>

enum { HANDSHAKE_GRACE_MS = 2000, LEAST_FINISH_WAIT_MS = 1000, LONGEST_WAIT_MS = 10000 };
enum { FINISH_WAIT_PROBES = 16, CLOSING_PROBES = 3 };

static _Thread_local struct list conns;

bool quic_is_closing(const struct quic_conn *conn)
{
    return conn->state != QUIC_RUNNING;
}

static void stop(struct quic_conn *conn, enum quic_state state)
{
    conn->state = state;
    defer_cancel(&conn->turn); /* it may be waiting for the socket */
    quic_wake(conn);
}

void quic_close(struct quic_conn *conn, uint64_t code, const char *reason)
{
    if (quic_is_closing(conn))
        return;
    ngtcp2_ccerr_set_application_error(&conn->error, code, (const uint8_t *)reason, reason ? strlen(reason) : 0);
    stop(conn, QUIC_CLOSING);
}

static void close_transport(struct quic_conn *conn, uint64_t code)
{
    if (quic_is_closing(conn))
        return;
    ngtcp2_ccerr_set_transport_error(&conn->error, code, NULL, 0);
    stop(conn, QUIC_CLOSING);
}

static void log_failure(const struct quic_conn *conn, int error)
{
    const ngtcp2_ccerr *told = ngtcp2_conn_get_ccerr(conn->lib);
    if (!conn->client || error == NGTCP2_ERR_CRYPTO)
        return;
    if (conn->has_timed_out)
        client_log(conn->client, LEVEL_INFO, ETIMEDOUT, QUIC_ACTION, "quic client timed out");
    else if (error != NGTCP2_ERR_DRAINING)
        client_log(conn->client, LEVEL_INFO, 0, QUIC_ACTION, "quic connection failed (%s)", ngtcp2_strerror(error));
    else if (told->type == NGTCP2_CCERR_TYPE_TRANSPORT && told->error_code != NGTCP2_NO_ERROR)
        client_log(conn->client, LEVEL_INFO, 0, QUIC_ACTION, "quic client closed the connection with error 0x%jx",
                   (uintmax_t)told->error_code);
}

void quic_conn_fail(struct quic_conn *conn, int error)
{
    if (quic_is_closing(conn))
        return;
    conn->has_timed_out = error == NGTCP2_ERR_IDLE_CLOSE || error == NGTCP2_ERR_HANDSHAKE_TIMEOUT;
    log_failure(conn, error);
    if (error == NGTCP2_ERR_CRYPTO)
        ngtcp2_ccerr_set_tls_alert(&conn->error, ngtcp2_conn_get_tls_alert(conn->lib), NULL, 0);
    else
        ngtcp2_ccerr_set_liberr(&conn->error, error, NULL, 0);
    bool is_silent = error == NGTCP2_ERR_DRAINING || error == NGTCP2_ERR_DROP_CONN || error == NGTCP2_ERR_RETRY ||
                     conn->has_timed_out;
    stop(conn, is_silent ? QUIC_DROPPED : QUIC_CLOSING);
}

/* The probe timeout is largely the client's to choose. */
static uint64_t probes_in_ms(const struct quic_conn *conn, unsigned count)
{
    return MIN(count * ngtcp2_conn_get_pto(conn->lib) / NGTCP2_MILLISECONDS, LONGEST_WAIT_MS);
}

void quic_finish(struct quic_conn *conn, uint64_t code)
{
    if (quic_is_closing(conn) || conn->is_finishing)
        return;
    ngtcp2_ccerr_set_application_error(&conn->error, code, NULL, 0);
    conn->is_finishing = true;
    conn->acknowledged_at = clock_now();
    quic_wake(conn);
}

void quic_keep_alive(struct quic_conn *conn, bool wanted)
{
    const ngtcp2_transport_params *theirs = ngtcp2_conn_get_remote_transport_params(conn->lib);
    ngtcp2_duration idle = ngtcp2_conn_get_local_transport_params(conn->lib)->max_idle_timeout;
    if (theirs && theirs->max_idle_timeout)
        idle = MIN(idle, theirs->max_idle_timeout);
    ngtcp2_conn_set_keep_alive_timeout(conn->lib, wanted ? MAX(idle / 2, NGTCP2_SECONDS / 10) : UINT64_MAX);
    quic_wake(conn);
}

/* Lets go of everything but the IDs. */
static void dismantle(struct quic_conn *conn)
{
    quic_streams_end(conn);
    if (conn->owner)
        conn->protocol->on_close(conn->owner);
    quic_handshake_end(conn);
    quic_conn_note_proven(conn);
    if (conn->lib)
        ngtcp2_conn_del(conn->lib);
    quic_qlog_end(conn);
    chain_clear(&conn->ticket);
    if (WEIR_HAVE_CONNECTION_RATE && conn->meter)
        rate_meter_destroy(conn->meter);
    if (conn->client) {
        conn->client->notify = NULL;
        client_detach(conn->client);
    }
    conn->owner = NULL;
    conn->client = NULL;
    conn->lib = NULL;
    conn->meter = NULL;
    conn->state = QUIC_CLOSED;
    defer_cancel(&conn->turn);
}

void quic_conn_destroy(struct quic_conn *conn)
{
    conn->state = QUIC_DROPPED;
    dismantle(conn);
    quic_id_remove(conn, NULL);
    timer_stop(&conn->timer);
    link_remove(&conn->link);
    quic_endpoint_release(conn->endpoint);
    free((char *)conn->farewell.ptr);
    free(conn);
}

/* One that never got through its handshake leaves nothing behind, so forged packets cannot pile up state. */
static void end(struct quic_conn *conn)
{
    if (conn->state == QUIC_CLOSING)
        quic_send_close(conn);
    if (conn->handshake || !conn->endpoint->is_listening) {
        quic_conn_destroy(conn);
        return;
    }
    timer_set(&conn->timer, probes_in_ms(conn, CLOSING_PROBES));
    dismantle(conn);
}

static bool has_output(const struct quic_conn *conn)
{
    LIST_FOR(stream, &conn->streams, struct quic_stream, link)
        if (quic_stream_is_two_way(stream) || stream->in_flight.len || quic_stream_backlog(stream))
            return true;
    return false;
}

static void check_deadline(struct quic_conn *conn)
{
    if (conn->is_finishing)
        conn->deadline = conn->acknowledged_at + MAX(LEAST_FINISH_WAIT_MS, probes_in_ms(conn, FINISH_WAIT_PROBES));
    bool is_late = conn->deadline && clock_now() >= conn->deadline;
    if (conn->is_finishing && (is_late || !has_output(conn)))
        stop(conn, QUIC_CLOSING);
    else if (is_late)
        close_transport(conn, NGTCP2_CONNECTION_REFUSED);
}

static void handle_expiry(struct quic_conn *conn, ngtcp2_tstamp now)
{
    int result = ngtcp2_conn_handle_expiry(conn->lib, now);
    if (result != 0)
        quic_conn_fail(conn, result);
}

/* Pacing lets a packet go up to a millisecond early, so a shorter pause is struck off and needs no timer. */
static void set_timer(struct quic_conn *conn, ngtcp2_tstamp now)
{
    ngtcp2_tstamp expiry = ngtcp2_conn_get_expiry(conn->lib);
    if (expiry > now && expiry - now <= NGTCP2_MILLISECONDS) {
        handle_expiry(conn, now);
        expiry = ngtcp2_conn_get_expiry(conn->lib);
    }
    uint64_t ms = expiry > now ? (expiry - now) / NGTCP2_MILLISECONDS + 1 : 1;
    if (conn->deadline)
        ms = MIN(ms, conn->deadline - MIN(conn->deadline, clock_now()));
    timer_set(&conn->timer, ms);
}

static void take_turn(struct defer *turn)
{
    struct quic_conn *conn = CONTAINER_OF(turn, struct quic_conn, turn);
    ngtcp2_tstamp now = quic_now();
    if (!quic_is_closing(conn) && ngtcp2_conn_get_expiry(conn->lib) <= now)
        handle_expiry(conn, now);
    if (conn->rate_holds_input)
        quic_streams_resume(conn);
    if (!quic_is_closing(conn)) {
        quic_send(conn, now);
        quic_streams_tell_news(conn);
    }
    if (!quic_is_closing(conn))
        check_deadline(conn);
    if (quic_is_closing(conn))
        end(conn);
    else
        set_timer(conn, now);
}

static void on_timer(struct timer *timer)
{
    struct quic_conn *conn = CONTAINER_OF(timer, struct quic_conn, timer);
    if (conn->state == QUIC_CLOSED)
        quic_conn_destroy(conn);
    else
        quic_wake(conn);
}

struct quic_conn *quic_conn_create(struct quic_endpoint *endpoint)
{
    struct quic_conn *conn = NEW(struct quic_conn);
    endpoint->refs++;
    conn->endpoint = endpoint;
    conn->protocol = endpoint->protocol;
    conn->turn.run = take_turn;
    conn->timer.fire = on_timer;
    list_append(&conns, &conn->link);
    return conn;
}

void quic_conns_end(void)
{
    LIST_FOR(conn, &conns, struct quic_conn, link)
        quic_conn_destroy(conn);
}

static void on_notice(struct client *client, enum client_notice notice)
{
    struct quic_conn *conn = client->owner;
    if (notice == CLIENT_ABORT) {
        close_transport(conn, NGTCP2_NO_ERROR);
    } else if (conn->owner) {
        conn->protocol->on_drain_notice(conn->owner);
    } else {
        conn->deadline = clock_now() + HANDSHAKE_GRACE_MS;
        quic_wake(conn);
    }
}

bool quic_conn_attach(struct quic_conn *conn)
{
    if (conn->client || quic_is_closing(conn))
        return conn->client != NULL;
    const ngtcp2_path *path = ngtcp2_conn_get_path(conn->lib);
    struct addr remote = quic_address(&path->remote), local = quic_address(&path->local);
    conn->client = client_attach(conn->endpoint->listener, &remote, &local);
    if (!conn->client) {
        close_transport(conn, NGTCP2_CONNECTION_REFUSED);
        return false;
    }
    conn->client->may_be_forged = !conn->has_token;
    conn->client->notify = on_notice;
    conn->client->owner = conn;
    client_set_idle(conn->client, true);
    return true;
}

void quic_conn_serve(struct quic_conn *conn)
{
    if (quic_is_closing(conn))
        return;
    if (!conn->owner) {
        conn->deadline = 0;
        conn->owner = conn->protocol->on_open(conn, conn->client);
        if (conn->client->is_draining)
            conn->protocol->on_drain_notice(conn->owner);
    }
    conn->takes_input = true;
    quic_streams_resume(conn);
    quic_wake(conn);
}

void quic_conn_note_answer(struct quic_conn *conn)
{
    conn->has_answered = true;
    CHAIN_FOR(span, &conn->ticket)
        ngtcp2_conn_submit_crypto_data(conn->lib, NGTCP2_ENCRYPTION_LEVEL_1RTT, (const uint8_t *)span->ptr, span->len);
    chain_clear(&conn->ticket);
}

void quic_conn_after_read(struct quic_conn *conn, int result)
{
    quic_wake(conn);
    if (result != 0)
        quic_conn_fail(conn, result);
    if (!conn->handshake || quic_is_closing(conn))
        return;
    if (ngtcp2_conn_get_handshake_completed(conn->lib))
        quic_handshake_conclude(conn->handshake);
    else if (!conn->owner && conn->early_bytes && conn->early_bytes <= conn->early_limit)
        quic_conn_serve(conn);
}

/* Ever more rarely, and never with more than three times the bytes that came. */
static void repeat_farewell(struct quic_conn *conn, const struct datagram *datagram, struct str packet)
{
    conn->late_packets++;
    if (conn->farewell.len && !(conn->late_packets & (conn->late_packets - 1)) && conn->farewell.len <= 3 * packet.len)
        quic_endpoint_send(conn->endpoint, &datagram->remote, &datagram->local, conn->farewell);
}

void quic_conn_receive(struct quic_conn *conn, const struct datagram *datagram, struct str packet)
{
    if (conn->state == QUIC_CLOSED)
        repeat_farewell(conn, datagram, packet);
    if (quic_is_closing(conn))
        return;
    ngtcp2_path path = quic_path(&datagram->local, &datagram->remote);
    quic_conn_after_read(
        conn, ngtcp2_conn_read_pkt(conn->lib, &path, NULL, (const uint8_t *)packet.ptr, packet.len, quic_now()));
}
