/* The life of a connection: opening, failing and closing. */
#include "event/engine.h"
#include "os/memory.h"

#include <errno.h>
#include <unistd.h>

#define FINISH_SEND_TIMEOUT 60000

static _Thread_local size_t finishing_count;
static _Thread_local struct list all_finishing;

static void destroy(struct conn *conn)
{
    if (conn->resets)
        setsockopt(conn->fd, SOL_SOCKET, SO_LINGER, &(struct linger){.l_onoff = 1}, sizeof(struct linger));
    close(conn->fd);
    if (conn->layer) {
        chain_clear(&conn->layer->wire);
        conn->layer->ops->release(conn);
    }
    if (conn->meter)
        conn->meter->release(conn);
    timer_stop(&conn->timer);
    chain_clear(&conn->out);
    conn_free_input(conn);
    free(conn);
}

static void on_wake(struct defer *defer)
{
    struct conn *conn = CONTAINER_OF(defer, struct conn, wake);

    if (conn->closed) {
        if (!conn->pending)
            destroy(conn);
        return;
    }
    conn_continue_input(conn);
    if (!conn->late_error || conn->closed)
        return;
    if (conn->late_error > 0) {
        conn->late_error = -conn->late_error;
        loop_defer_to_next_turn(&conn->wake);
    } else {
        conn_fail(conn, -conn->late_error);
    }
}

void conn_wake(struct conn *conn)
{
    loop_defer(&conn->wake);
}

void conn_fail_later(struct conn *conn, int error)
{
    if (!conn->late_error)
        conn->late_error = error;
    conn_wake(conn);
}

void conn_update_engine(struct conn *conn)
{
    if (loop_engine->update_conn && !conn->closed)
        loop_engine->update_conn(conn);
}

static void on_timer(struct timer *timer)
{
    struct conn *conn = CONTAINER_OF(timer, struct conn, timer);

    if (!conn->closed && conn->handler->on_timeout)
        conn->handler->on_timeout(conn);
}

static void on_send_timer(struct timer *timer)
{
    conn_fail(CONTAINER_OF(timer, struct conn, send_timer), ETIME);
}

static struct conn *create(int fd, const struct conn_handler *handler, void *owner)
{
    struct conn *conn = memory_raw(sizeof *conn);

    *conn = (struct conn){.fd = fd,
                          .handler = handler,
                          .owner = owner,
                          .born = clock_now(),
                          .timer.fire = on_timer,
                          .send_timer.fire = on_send_timer,
                          .wake.run = on_wake};
    return conn;
}

struct conn *conn_open(int fd, const struct conn_handler *handler, void *owner)
{
    return conn_open_metered(fd, handler, owner, NULL);
}

struct conn *conn_open_metered(int fd, const struct conn_handler *handler, void *owner, struct conn_meter *meter)
{
    struct conn *conn = create(fd, handler, owner);

    conn->meter = meter;
    conn->bulk = meter != NULL; /* only then is each read of a size that we choose */

    loop_engine->add_conn(conn);
    return conn;
}

void conn_add_meter(struct conn *conn, struct conn_meter *meter)
{
    if (!meter)
        return;
    conn->meter = meter;
    conn->bulk = true;
    conn_update_engine(conn);
}

struct conn *conn_connect(int fd, const struct addr *addr, const struct conn_handler *handler, void *owner)
{
    struct conn *conn = create(fd, handler, owner);

    conn->connecting = true;
    if (connect(fd, &addr->any, addr->len) < 0 && errno != EINPROGRESS) {
        conn_fail_later(conn, errno);
        return conn;
    }
    conn->blocked = true;
    loop_engine->add_conn(conn);
    return conn;
}

void conn_on_connected(struct conn *conn)
{
    int error = 0;

    if (conn->hung_up)
        getsockopt(conn->fd, SOL_SOCKET, SO_ERROR, &error, &(socklen_t){sizeof error});
    if (error && error != ECONNRESET && error != EPIPE) {
        conn_fail(conn, error);
        return;
    }
    conn->connecting = false;
    if (conn->layer)
        conn->layer->ops->start(conn);
    else
        conn_ready(conn);
}

void conn_ready(struct conn *conn)
{
    conn_flush(conn);
    if (!conn->closed && !conn->failed && conn->handler->on_ready)
        conn->handler->on_ready(conn);
}

void conn_add_layer(struct conn *conn, struct conn_layer *layer)
{
    conn->layer = layer;
    chain_move_all(&layer->wire, &conn->out);
    conn->stash_is_wire = true;
    conn_wake(conn);
    if (!conn->connecting)
        layer->ops->start(conn);
}

static void send_last_words(struct conn *conn)
{
    struct iovec vector[8];
    size_t len;
    struct msghdr message = {.msg_iov = vector};

    message.msg_iovlen = chain_gather(&conn->layer->wire, vector, COUNT_OF(vector), &len);
    if (len && !conn->sending && !conn->connecting)
        sendmsg(conn->fd, &message, MSG_NOSIGNAL | MSG_DONTWAIT);
}

void conn_fail(struct conn *conn, int error)
{
    if (conn->closed || conn->failed)
        return;
    if (!error) {
        conn->input_ended = true;
        conn_wake(conn);
        return;
    }
    conn->failed = true;
    timer_stop(&conn->send_timer);
    if (conn->layer)
        send_last_words(conn);
    conn->handler->on_end(conn, error);
}

void conn_close(struct conn *conn)
{
    if (conn->closed)
        return;
    conn->closed = true;
    timer_stop(&conn->timer);
    timer_stop(&conn->send_timer);
    link_remove(&conn->dirty);
    loop_engine->remove_conn(conn);
    defer_cancel(&conn->wake);
    conn_wake(conn);
}

struct finishing {
    struct link link;
    struct conn *conn;
    struct conn_linger linger;
    uint64_t until;
};

static void stop_finishing(struct conn *conn)
{
    struct finishing *finishing = conn->owner;

    finishing_count--;
    link_remove(&finishing->link);
    free(finishing);
    conn_close(conn);
}

static void keep_lingering(struct conn *conn)
{
    struct finishing *finishing = conn->owner;

    if (!conn->shut_down)
        return;
    if (!finishing->until)
        finishing->until = clock_now() + finishing->linger.total;
    if (conn->input_ended || finishing->until <= clock_now())
        stop_finishing(conn);
    else
        timer_set(&conn->timer, MIN(finishing->until - clock_now(), finishing->linger.idle));
}

static size_t discard_input(struct conn *conn, struct str data)
{
    keep_lingering(conn);
    return data.len;
}

static void end_finishing(struct conn *conn, int error)
{
    if (error || conn->shut_down)
        stop_finishing(conn);
}

void conn_finish(struct conn *conn, struct conn_linger linger)
{
    static const struct conn_handler handler = {
        .on_data = discard_input, .on_end = end_finishing, .on_drain = keep_lingering, .on_timeout = stop_finishing};
    bool has_last_words = conn_backlog(conn) || conn->layer;

    conn->resets = linger.resets;

    if (conn->closed || conn->failed || conn->connecting || (!has_last_words && (!linger.total || conn->input_ended)) ||
        (conn->shut_down && (!linger.total || conn->input_ended))) {
        conn_close(conn);
        return;
    }
    struct finishing *finishing = NEW(struct finishing);

    finishing->linger = linger;
    finishing->conn = conn;
    list_append(&all_finishing, &finishing->link);
    finishing_count++;
    conn->splice_budget = 0;
    conn->send_timeout = conn->send_timeout ? conn->send_timeout : FINISH_SEND_TIMEOUT;
    conn_set_handler(conn, &handler, finishing);
    conn_resume(conn);
    conn_shutdown(conn);
    /* Neither a peer that has stopped reading nor a layer that never gets to encode may keep the connection. */
    timer_mute(&conn->timer);
    if (conn->shut_down)
        keep_lingering(conn);
    else if (!timer_is_set(&conn->send_timer))
        timer_set(&conn->send_timer, conn->send_timeout);
}

size_t conn_finishing_count(void)
{
    return finishing_count;
}

void conn_drop_finishing(void)
{
    LIST_FOR(finishing, &all_finishing, struct finishing, link)
        stop_finishing(finishing->conn);
}

_Thread_local void (*conn_spares_hook)(void);

void conn_close_spares(void)
{
    pipes_close_spares();
    if (conn_spares_hook)
        conn_spares_hook();
}

void conns_thread_end(void)
{
    conn_input_thread_end();
    pipes_close_spares();
}
