/* Moves datagrams between a client and a backend, through a socket of the session's own. */
#include "event/datagram.h"
#include "stream/proxy/proxy.h"
#include "stream/udp.h"

#include <errno.h>
#include <sys/uio.h>
#include <unistd.h>

#define MOST_EARLY_DATAGRAMS 64

int stream_dial_datagrams(const struct dial *dial, const struct log *log)
{
    int fd = dial_socket(dial, SOCK_DGRAM, log);
    const struct sockaddr *to = &dial->addr->any;

    if (fd < 0)
        return -1;
    /* A unix socket can be answered only if it has a name, and binding to none makes one up. */
    if ((to->sa_family != AF_UNIX || bind(fd, to, sizeof(sa_family_t)) == 0) && connect(fd, to, dial->addr->len) == 0)
        return fd;
    int error = errno;

    close(fd);
    log_error(log, LEVEL_ERROR, error, "connect() failed");
    errno = error;
    return -1;
}

static bool is_answered(const struct stream_proxy *p)
{
    return p->down.datagrams >= (uint64_t)p->conf->responses * p->up.datagrams;
}

static void end_if_over(struct stream_proxy *p)
{
    if (p->conf->responses != RESPONSES_UNLIMITED && p->up.datagrams >= (uint64_t)p->conf->requests && is_answered(p))
        stream_proxy_done(p, "udp done");
}

static void fail(struct stream_proxy *p, int error, const char *message)
{
    log_error(&p->session->ctx.log, LEVEL_ERROR, error, "%s", message);
    stream_end(p->session, 502);
}

/* A datagram is never split or kept: one that is over the rate, or that finds no room, is lost. */
static void forward(struct stream_proxy *p, struct str data)
{
    struct str header = p->up.datagrams ? STR_NULL : p->dial.preamble;
    struct iovec parts[] = {{(char *)header.ptr, header.len}, {(char *)data.ptr, data.len}};

    if (timer_is_set(&p->up.rest))
        return;
    if (sendmsg(p->fd, &(struct msghdr){.msg_iov = parts, .msg_iovlen = COUNT_OF(parts)}, MSG_NOSIGNAL) < 0) {
        if (errno == EAGAIN || errno == ENOBUFS || errno == EMSGSIZE)
            log_error(&p->session->ctx.log, LEVEL_INFO, errno, "a datagram is dropped");
        else
            fail(p, errno, "sendmsg() failed");
        return;
    }
    p->attempt.try->bytes_sent += data.len;
    if (p->up.pace.rate)
        pace_charge(&p->up.pace, data.len, &p->up.rest);
    timer_set(&p->timer, p->conf->timeout);
    if (++p->up.datagrams == (uint64_t)p->conf->requests)
        stream_udp_unbind(p->session);
}

static void keep_for_later(struct stream_proxy *p, struct str data)
{
    struct pool *pool = p->session->ctx.pool;

    if (p->early.count == MOST_EARLY_DATAGRAMS || p->early_size + data.len > DATAGRAM_MAX_SIZE)
        return;
    p->early_size += data.len;
    *ARRAY_PUSH(pool, &p->early) = pool_str(pool, data);
    if (p->early.count == (size_t)p->conf->requests)
        stream_udp_unbind(p->session);
}

static void on_request(struct stream_session *s, struct str data)
{
    struct stream_proxy *p = s->content;

    if (!p->watch) {
        keep_for_later(p, data);
        return;
    }
    forward(p, data);
    if (!s->ended)
        end_if_over(p);
}

static void on_response(void *owner, const struct datagram *datagram)
{
    struct stream_proxy *p = owner;

    p->down.datagrams++;
    stream_proxy_received(p, datagram->bytes.len);
    stream_udp_send(p->session, datagram->bytes);
    if (p->down.pace.rate && pace_charge(&p->down.pace, datagram->bytes.len, &p->down.rest))
        watch_change(p->watch, 0);
}

static void on_readable(void *owner, int fd, unsigned events)
{
    static const struct addr unknown;
    struct stream_proxy *p = owner;

    if (datagrams_receive(fd, &unknown, on_response, p)) {
        timer_set(&p->timer, p->conf->timeout);
        end_if_over(p);
    } else if (errno != EAGAIN && errno != EINTR) {
        fail(p, errno, "recv() failed");
    }
}

static void connect_backend(struct stream_proxy *p)
{
    struct stream_session *s = p->session;

    p->fd = stream_dial_datagrams(&p->dial, &s->ctx.log);
    if (p->fd < 0) {
        if (errno == EMFILE || errno == ENFILE || errno == EADDRNOTAVAIL || errno == EADDRINUSE)
            stream_end(s, 500);
        else
            stream_proxy_failed(p);
        return;
    }
    p->watch = watch_start(p->fd, WATCH_READ, on_readable, p);
    stream_proxy_connected(p, p->fd);
    for (size_t i = 0; i < p->early.count && !s->ended; i++)
        forward(p, p->early.items[i]);
    if (p->early.count && !s->ended)
        end_if_over(p);
}

static void close_backend(struct stream_proxy *p)
{
    if (!p->watch)
        return;
    watch_stop(p->watch);
    p->watch = NULL;
    close(p->fd);
}

static void on_timeout(struct stream_proxy *p)
{
    if (p->conf->responses == RESPONSES_UNLIMITED || is_answered(p))
        stream_proxy_done(p, "udp timed out");
    else
        fail(p, ETIMEDOUT, "upstream timed out");
}

static void on_rested(struct flow *flow)
{
    if (flow == &flow->proxy->down)
        watch_change(flow->proxy->watch, WATCH_READ);
}

const struct relay stream_udp_relay = {SOCK_DGRAM, connect_backend, close_backend, on_timeout, on_rested, on_request};
