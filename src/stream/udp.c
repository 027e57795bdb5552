/* Sorts a UDP address's datagrams into sessions, and sends their replies. */
#include "stream/udp.h"

#include "core/table.h"
#include "event/datagram.h"
#include "event/listen/listener.h"

#include <errno.h>
#include <unistd.h>

/* Once the address is given up, its sessions have so long for the replies that are on their way. */
#define CLOSING_MS 1000

/* A loop's socket for one address. It outlives reloads, and lasts until its last session has ended. */
struct udp_socket {
    int fd;
    struct listener *listener;
    struct watch *watch; /* NULL once the address is given up */
    struct table by_client;
    struct list sessions;
    struct timer closing;
};

void stream_udp_send(struct stream_session *s, struct str data)
{
    struct datagram datagram = {s->ctx.client->remote, .bytes = data};

    if (s->socket->listener->is_wildcard)
        datagram.local = *client_local(s->ctx.client);
    if (datagrams_send(s->socket->fd, &datagram, 1))
        s->ctx.bytes_sent += data.len;
    else
        log_error(&s->ctx.log, LEVEL_INFO, errno, "sendmsg() to client failed");
}

void stream_udp_unbind(struct stream_session *s)
{
    if (s->udp_key.ptr)
        table_remove(&s->socket->by_client, s->udp_key);
    s->udp_key = STR_NULL;
}

void stream_udp_leave(struct stream_session *s)
{
    struct udp_socket *socket = s->socket;

    stream_udp_unbind(s);
    link_remove(&s->udp_link);
    s->socket = NULL;
    if (!socket->watch && list_is_empty(&socket->sessions))
        timer_set(&socket->closing, 0);
}

static struct stream_session *open_session(struct udp_socket *socket, const struct datagram *datagram, struct str key)
{
    const struct binding *binding = listener_binding(socket->listener, &datagram->local);
    struct client *client = binding ? client_attach(socket->listener, &datagram->remote, &datagram->local) : NULL;

    if (!client)
        return NULL;
    struct stream_session *s = stream_open(client, binding);

    list_append(&socket->sessions, &s->udp_link);
    s->socket = socket;
    /* The senders of unnamed unix sockets cannot be told apart. */
    if (datagram->remote.len > sizeof(sa_family_t)) {
        s->udp_key = pool_str(s->ctx.pool, key);
        table_put(&socket->by_client, s->udp_key, s);
    } else {
        client->remote = (struct addr){.any.sa_family = AF_UNIX, .len = sizeof(sa_family_t)};
    }
    s->ctx.bytes_received = datagram->bytes.len;
    if (stream_check(s))
        stream_serve(s);
    return s;
}

static void on_datagram(void *owner, const struct datagram *datagram)
{
    struct udp_socket *socket = owner;
    char buffer[2 * sizeof(struct addr)];
    struct text key = TEXT_ON(buffer, NULL);

    text_add(&key, str_of((const char *)&datagram->remote.any, datagram->remote.len));
    text_add(&key, addr_bytes(&datagram->local));
    struct stream_session *s = table_get(&socket->by_client, text_str(&key));

    if (s)
        s->ctx.bytes_received += datagram->bytes.len;
    else
        s = open_session(socket, datagram, text_str(&key));
    if (s && !s->ended)
        s->on_datagram(s, datagram->bytes);
}

static void on_readable(void *owner, int fd, unsigned events)
{
    struct udp_socket *socket = owner;

    datagrams_receive(fd, &socket->listener->identity.addr, on_datagram, socket);
}

static void destroy(struct timer *closing)
{
    struct udp_socket *socket = CONTAINER_OF(closing, struct udp_socket, closing);

    LIST_FOR(s, &socket->sessions, struct stream_session, udp_link)
        stream_end(s, 200);
    timer_stop(closing);
    table_clear(&socket->by_client);
    close(socket->fd);
    free(socket);
}

static void *open_socket(int fd, struct listener *listener)
{
    struct udp_socket *socket = NEW(struct udp_socket);

    *socket = (struct udp_socket){fd, listener, watch_start(fd, WATCH_READ, on_readable, socket), .closing = {destroy}};
    return socket;
}

static void close_socket(void *state)
{
    struct udp_socket *socket = state;

    watch_stop(socket->watch);
    socket->watch = NULL;
    if (list_is_empty(&socket->sessions))
        destroy(&socket->closing);
    else
        timer_set(&socket->closing, CLOSING_MS);
}

const struct service stream_udp_service = {
    .name = "stream", .open_datagrams = open_socket, .close_datagrams = close_socket};
