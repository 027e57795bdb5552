/* The writing half of a connection: once per turn, through any layer, to the socket. */
#include "event/engine.h"
#include "event/message.h"

#include <errno.h>
#include <fcntl.h>
#include <netinet/tcp.h>
#include <sys/sendfile.h>

#define BATCH_BELOW ((size_t)64 * 1024)
#define BYTES_PER_TURN ((size_t)2 * 1024 * 1024)

static _Thread_local struct list dirty_conns;

void conn_flush(struct conn *conn)
{
    if (!link_is_listed(&conn->dirty) && !conn->closed)
        list_append(&dirty_conns, &conn->dirty);
}

void conn_shutdown(struct conn *conn)
{
    conn->wants_shutdown = true;
    conn_flush(conn);
}

static struct chain *queue_of(struct conn *conn)
{
    return conn->layer ? &conn->layer->wire : &conn->out;
}

static bool can_write(const struct conn *conn)
{
    return !conn->closed && !conn->failed && !conn->late_error && !conn->blocked && !conn->sending &&
           !conn->connecting && !conn->shut_down;
}

static void encode(struct conn *conn)
{
    const struct conn_layer *layer = conn->layer;

    if (conn->out.len && layer->wire.len < BATCH_BELOW)
        layer->ops->encode(conn);
    if (conn->wants_shutdown && !conn->out.len && !conn->layer_finished && !conn->resets && can_write(conn)) {
        conn->layer_finished = true;
        layer->ops->finish(conn);
    }
}

/* Returns a byte count or a negative errno value. `*full` says that the socket took less than it was offered. */
static ssize_t write_front(const struct conn *conn, struct chain *queue, size_t most, bool *full)
{
    const struct span *span = queue->first;
    ssize_t put;

    if (!span->ptr && span->block->no_sendfile && !chain_load_front(queue))
        return -errno;
    span = queue->first;
    if (span->ptr && most < queue->len) {
        put = send(conn->fd, span->ptr, MIN(span->len, most), MSG_NOSIGNAL);
    } else if (span->ptr) {
        struct iovec vector[64];
        size_t len;
        struct msghdr message = {.msg_iov = vector, .msg_iovlen = chain_gather(queue, vector, COUNT_OF(vector), &len)};
        int flags = MSG_NOSIGNAL | message_more_flag(queue, len);

        put = message.msg_iovlen == 1 ? send(conn->fd, span->ptr, len, flags) : sendmsg(conn->fd, &message, flags);
        *full = put >= 0 && (size_t)put < len;
    } else if (span_is_message(span)) {
        put = message_send(conn->fd, span);
    } else if (span->block->kind == BLOCK_PIPE) {
        put = splice(span->block->fd, NULL, conn->fd, NULL, MIN(span->len, most), SPLICE_F_NONBLOCK);
    } else {
        put = sendfile(conn->fd, span->block->fd, &(off_t){span->offset}, MIN(MIN(span->len, most), BYTES_PER_TURN));
    }
    if (put < 0 && errno == EAGAIN && conn->layer && !span->ptr) {
        /* Kernel TLS can fill the socket with part of a file and not send it, so that no room would ever come. */
        setsockopt(conn->fd, IPPROTO_TCP, TCP_CORK, &(int){0}, sizeof(int));
        return -EAGAIN;
    }
    return put > 0 ? put : put == 0 ? -ENODATA : -errno;
}

static void account(struct conn *conn, ssize_t result, bool full)
{
    if (result > 0) {
        conn->sent += (size_t)result;
        conn_charge(conn, CONN_WRITE, (size_t)result);
        chain_drop(queue_of(conn), (size_t)result);
        timer_mute(&conn->send_timer);
    }
    if (full || result == -EAGAIN) {
        conn->blocked = true;
        if (conn->send_timeout && !timer_is_set(&conn->send_timer))
            timer_set(&conn->send_timer, conn->send_timeout);
        conn_update_engine(conn);
    } else if (result < 0 && result != -EINTR) {
        conn_fail_later(conn, (int)-result);
    }
}

bool conn_write_wire_now(struct conn *conn)
{
    struct chain *wire = &conn->layer->wire;

    for (size_t most; wire->len && can_write(conn) && (most = conn_allowance(conn, CONN_WRITE));) {
        bool full = false;
        ssize_t result = write_front(conn, wire, most, &full);

        account(conn, result, full);
    }
    return !wire->len && can_write(conn);
}

static void report_progress(struct conn *conn)
{
    if (!conn->closed && !conn->failed && conn->handler->on_drain)
        conn->handler->on_drain(conn);
}

static void write_out(struct conn *conn)
{
    struct chain *queue = queue_of(conn);
    uint64_t before = conn->sent;
    bool ended = false;

    while (can_write(conn)) {
        bool full = false;

        if (conn->layer)
            encode(conn);
        if (!can_write(conn))
            break;
        if (!queue->len) {
            ended = conn->shut_down =
                conn->wants_shutdown && !conn->out.len && (!conn->layer || conn->layer_finished || conn->resets);
            break;
        }
        if (conn->sent - before >= BYTES_PER_TURN) {
            conn_flush(conn);
            break;
        }
        size_t most = conn_allowance(conn, CONN_WRITE);

        if (!most)
            break;
        if (loop_engine->send && !conn->meter && queue->first->ptr && conn_backlog(conn) < BATCH_BELOW) {
            conn->sending = true;
            loop_engine->send(conn, queue);
            break;
        }
        ssize_t result = write_front(conn, queue, most, &full);
        account(conn, result, full);
    }
    if (ended && !conn->resets)
        shutdown(conn->fd, SHUT_WR);
    if (ended || conn->sent != before)
        report_progress(conn);
}

bool conns_flush(void)
{
    struct list batch = {0};

    list_move_all(&batch, &dirty_conns);
    for (struct conn *conn; (conn = LIST_FIRST_ITEM(&batch, struct conn, dirty));) {
        link_remove(&conn->dirty);
        write_out(conn);
    }
    return !list_is_empty(&dirty_conns);
}

void conn_on_sent(struct conn *conn, ssize_t result)
{
    conn->sending = false;
    if (conn->closed)
        return;
    account(conn, result, false);
    if (conn_backlog(conn) || conn->wants_shutdown)
        conn_flush(conn);
    if (result > 0)
        report_progress(conn);
}

void conn_on_writable(struct conn *conn)
{
    if (conn->closed || conn->failed)
        return;
    conn->blocked = false;
    conn_flush(conn);
    if (conn->connecting)
        conn_on_connected(conn);
}
