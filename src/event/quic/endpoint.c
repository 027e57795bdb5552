/* Reads a `quic` socket, and gathers a turn's packets into as few system calls as it can. */
#include "event/quic/endpoint.h"

#include "event/listen/addresses.h"
#include "event/listen/listener.h"
#include "event/quic/mailbox.h"

#include <errno.h>
#include <netinet/udp.h>
#include <unistd.h>

enum {
    OUTBOX_SIZE = 128 << 10,
    LARGEST_BATCH = 65000,
    MOST_SEGMENTS = 64,
    SOCKET_BUFFER = 4 << 20,
    READS_PER_TURN = 4
};

struct outbox {
    size_t first, count; /* of the datagrams that have not gone */
    size_t used;
    struct datagram datagrams[DATAGRAM_BATCH];
    uint8_t bytes[OUTBOX_SIZE];
};

static _Thread_local struct list endpoints;

static void set_option(int fd, int level, int name, int value)
{
    (void)setsockopt(fd, level, name, &value, sizeof(value));
}

/* Path MTU discovery needs packets that nothing fragments. An IPv6 socket may carry IPv4 as well. */
static void tune_socket(int fd, const struct binding *binding)
{
    const struct socket_options *options = &address_of(binding)->options;
    set_option(fd, IPPROTO_UDP, UDP_GRO, 1);
    set_option(fd, IPPROTO_IP, IP_MTU_DISCOVER, IP_PMTUDISC_PROBE);
    if (binding->addr.any.sa_family == AF_INET6)
        set_option(fd, IPPROTO_IPV6, IPV6_MTU_DISCOVER, IPV6_PMTUDISC_PROBE);
    if (!options->rcvbuf)
        set_option(fd, SOL_SOCKET, SO_RCVBUF, SOCKET_BUFFER);
    if (!options->sndbuf)
        set_option(fd, SOL_SOCKET, SO_SNDBUF, SOCKET_BUFFER);
}

/* A datagram that cannot be sent counts as lost, and QUIC recovers from that. */
static void note_loss(struct quic_endpoint *endpoint, const struct datagram *datagram, int error)
{
    if (error != EIO || datagram->bytes.len <= datagram->segment || !datagram->segment || endpoint->lacks_gso)
        return;
    endpoint->lacks_gso = true;
    log_error(NULL, LEVEL_NOTICE, error, "quic_gso is off from now on: the network interface refused a batch");
}

static void set_full(struct quic_endpoint *endpoint, bool is_full)
{
    if (endpoint->is_full == is_full)
        return;
    endpoint->is_full = is_full;
    watch_change(endpoint->watch, WATCH_READ | (is_full ? WATCH_WRITE : 0));
    LIST_FOR(retry, &endpoint->waiting, struct defer, link) {
        link_remove(&retry->link);
        loop_defer(retry);
    }
}

static void send_outbox(struct quic_endpoint *endpoint)
{
    struct outbox *outbox = endpoint->outbox;
    while (outbox->first < outbox->count) {
        const struct datagram *next = &outbox->datagrams[outbox->first];
        size_t sent = datagrams_send(endpoint->fd, next, outbox->count - outbox->first);
        if (!sent && errno == EAGAIN) {
            set_full(endpoint, true);
            return;
        }
        if (!sent)
            note_loss(endpoint, next, errno);
        outbox->first += MAX(sent, 1);
    }
    outbox->first = outbox->count = outbox->used = 0;
    set_full(endpoint, false);
}

static void on_send(struct defer *send)
{
    send_outbox(CONTAINER_OF(send, struct quic_endpoint, send));
}

uint8_t *quic_endpoint_reserve(struct quic_endpoint *endpoint, struct defer *retry)
{
    struct outbox *outbox = endpoint->outbox;
    if (!endpoint->is_full && (outbox->count == DATAGRAM_BATCH || outbox->used + QUIC_MAX_PACKET > OUTBOX_SIZE))
        send_outbox(endpoint);
    if (!endpoint->is_full)
        return outbox->bytes + outbox->used;
    if (retry && !link_is_listed(&retry->link))
        list_append(&endpoint->waiting, &retry->link);
    return NULL;
}

static bool same_address(const struct addr *a, const struct addr *b)
{
    return a->len == b->len && memcmp(&a->any, &b->any, a->len) == 0;
}

static bool can_grow(const struct datagram *batch, size_t len)
{
    return len <= batch->segment && batch->bytes.len % batch->segment == 0 &&
           batch->bytes.len + len <= MIN(LARGEST_BATCH, MOST_SEGMENTS * batch->segment);
}

void quic_endpoint_commit(struct quic_endpoint *endpoint, const struct addr *remote, const struct addr *local,
                          size_t len, bool may_join)
{
    static const struct addr bound_address;
    struct outbox *outbox = endpoint->outbox;
    struct datagram *last = outbox->count ? &outbox->datagrams[outbox->count - 1] : NULL;
    may_join &= !endpoint->lacks_gso;
    if (!endpoint->listener->is_wildcard)
        local = &bound_address;
    if (may_join && last && can_grow(last, len) && same_address(&last->remote, remote) &&
        same_address(&last->local, local)) {
        last->bytes.len += len;
    } else {
        outbox->datagrams[outbox->count++] = (struct datagram){
            *remote, *local, str_of((const char *)outbox->bytes + outbox->used, len), may_join ? len : 0};
        loop_defer(&endpoint->send);
    }
    outbox->used += len;
}

void quic_endpoint_send(struct quic_endpoint *endpoint, const struct addr *remote, const struct addr *local,
                        struct str packet)
{
    uint8_t *room = quic_endpoint_reserve(endpoint, NULL);
    if (!room)
        return;
    memcpy(room, packet.ptr, packet.len);
    quic_endpoint_commit(endpoint, remote, local, packet.len, false);
}

static void on_socket(void *owner, int fd, unsigned events)
{
    struct quic_endpoint *endpoint = owner;
    if (events & WATCH_WRITE)
        send_outbox(endpoint);
    for (int i = 0; events & WATCH_READ && i < READS_PER_TURN; i++)
        if (datagrams_receive(fd, &endpoint->listener->identity.addr, quic_dispatch, endpoint) < DATAGRAM_BATCH)
            break;
}

void *quic_listen(int fd, struct listener *listener, const struct quic_protocol *protocol)
{
    struct quic_endpoint *endpoint = NEW(struct quic_endpoint);
    *endpoint = (struct quic_endpoint){.fd = fd,
                                       .refs = 1,
                                       .listener = listener,
                                       .protocol = protocol,
                                       .is_listening = true,
                                       .previous_claim = quic_socket_claim(fd),
                                       .watch = watch_start(fd, WATCH_READ, on_socket, endpoint),
                                       .outbox = memory_raw(sizeof(struct outbox)),
                                       .send = {on_send}};
    endpoint->outbox->first = endpoint->outbox->count = endpoint->outbox->used = 0;
    tune_socket(fd, listener->binding);
    list_append(&endpoints, &endpoint->link);
    return endpoint;
}

void quic_stop_listening(void *state)
{
    struct quic_endpoint *endpoint = state;
    endpoint->is_listening = false;
    quic_socket_disclaim(endpoint->fd, endpoint->previous_claim);
    if (!worker_is_quitting()) /* a reload may have given the socket to a `udp` listener */
        set_option(endpoint->fd, IPPROTO_UDP, UDP_GRO, 0);
    quic_endpoint_release(endpoint);
}

void quic_endpoint_release(struct quic_endpoint *endpoint)
{
    if (--endpoint->refs)
        return;
    send_outbox(endpoint);
    defer_cancel(&endpoint->send);
    link_remove(&endpoint->link);
    watch_stop(endpoint->watch);
    close(endpoint->fd);
    free(endpoint->outbox);
    free(endpoint);
}

static bool receives(const struct quic_endpoint *endpoint, const struct addr *local)
{
    const struct addr *bound = &endpoint->listener->identity.addr;
    if (!endpoint->listener->is_wildcard)
        return addr_equal(bound, local);
    return bound->any.sa_family == local->any.sa_family && addr_port(bound) == addr_port(local);
}

struct quic_endpoint *quic_endpoint_for(const struct addr *local)
{
    struct quic_endpoint *found = NULL;
    LIST_FOR(endpoint, &endpoints, struct quic_endpoint, link)
        if (receives(endpoint, local) && (!found || !found->is_listening))
            found = endpoint;
    return found;
}
