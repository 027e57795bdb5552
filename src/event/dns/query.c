/* Puts one question to the name servers through c-ares, and follows aliases.
 *
 * Each query has a channel of its own. That gives it a fresh source port, and lets it be cancelled alone. */
#include "event/dns/query.h"

#include "core/state.h"
#include "event/conn.h"
#include "event/dns/sockets.h"
#include "event/work.h"

#include <arpa/nameser.h>

#define MAX_ALIASES 16
#define MAX_RUNNING 256
#define RESEND_INTERVAL 5000
#define DEFAULT_TRIES 8
#define CLOSING_PAUSE 10
#define HOSTS_TTL 5
#define RETRY_FAILURE 5000
#define MAX_TTL 86400

/* One record type that a query asks for. */
struct inquiry {
    struct dns_query *query;
    unsigned type;
    bool is_pending;
    struct dns_reply reply;
};

struct socket_watch {
    struct link link;
    int fd;
    struct watch *watch;
};

struct dns_query {
    struct pool *pool;
    struct resolver *resolver; /* held */
    struct str name;
    uint64_t patience;
    dns_query_handler *done; /* NULL once cancelled */
    void *owner;

    struct inquiry inquiries[2];
    unsigned inquiry_count, aliases;
    uint32_t ttl;

    struct link link; /* while it waits for its turn */
    bool is_running, is_at_work, lacks_descriptors, has_made_room;
    struct work work;
    ares_channel channel;
    struct list sockets;
    struct timer timer;
};

static _Thread_local struct list waiting;
static _Thread_local unsigned running;

struct dns_answer dns_failure(const struct resolver *resolver, enum dns_status status)
{
    uint64_t wait = resolver->valid ? MIN(resolver->valid, RETRY_FAILURE) : RETRY_FAILURE;
    return (struct dns_answer){.status = status, .expires = clock_now() + wait};
}

static void take_turn(struct dns_query *query)
{
    link_remove(&query->link);
    query->is_running = true;
    running++;
    timer_set(&query->timer, 0);
}

static void destroy(struct dns_query *query)
{
    if (query->channel)
        ares_destroy(query->channel);
    timer_stop(&query->timer);
    link_remove(&query->link);
    running -= query->is_running;
    if (query->is_running && !list_is_empty(&waiting))
        take_turn(LIST_FIRST_ITEM(&waiting, struct dns_query, link));
    state_release(query->resolver);
    pool_destroy(query->pool);
}

static void finish(struct dns_query *query, struct dns_answer answer)
{
    DNS_COUNT(query->resolver, responses[answer.status]);
    query->done(query->owner, &answer);
    destroy(query);
}

static enum dns_status status_of(int error)
{
    switch (error) {
    case ARES_ENODATA:
        return DNS_OK;
    case ARES_ENOTFOUND:
    case ARES_EBADNAME:
        return DNS_NOT_FOUND;
    case ARES_EFORMERR:
        return DNS_FORMAT_ERROR;
    case ARES_ENOTIMP:
        return DNS_UNIMPLEMENTED;
    case ARES_EREFUSED:
        return DNS_REFUSED;
    case ARES_ETIMEOUT:
        return DNS_TIMED_OUT;
    case ARES_ECONNREFUSED:
        return DNS_UNREACHABLE;
    case ARES_EBADRESP:
        return DNS_MALFORMED;
    default:
        return DNS_SERVER_FAILURE;
    }
}

/* NOLINTNEXTLINE(readability-non-const-parameter): c-ares sets the type. */
static void on_reply(void *data, int error, int timeouts, unsigned char *packet, int len)
{
    (void)timeouts;
    struct inquiry *inquiry = data;
    inquiry->is_pending = false;
    if (packet && len > 0)
        inquiry->reply = dns_parse(inquiry->query->pool, str_of((const char *)packet, (size_t)len), inquiry->type);
    else
        inquiry->reply = (struct dns_reply){.status = status_of(error), .ttl = UINT32_MAX};
}

static void send_inquiries(struct dns_query *query)
{
    struct resolver *resolver = query->resolver;
    for (struct inquiry *inquiry = query->inquiries; inquiry < query->inquiries + query->inquiry_count; inquiry++) {
        if (inquiry->type == ns_t_a)
            DNS_COUNT(resolver, sent_a);
        else if (inquiry->type == ns_t_aaaa)
            DNS_COUNT(resolver, sent_aaaa);
        else
            DNS_COUNT(resolver, sent_srv);
        inquiry->is_pending = true;
        if (resolver->server_count || query->aliases)
            ares_query(query->channel, query->name.ptr, ns_c_in, (int)inquiry->type, on_reply, inquiry);
        else
            ares_search(query->channel, query->name.ptr, ns_c_in, (int)inquiry->type, on_reply, inquiry);
    }
}

/* Some servers answer so for an IP family that a name merely lacks. */
static bool may_mean_no_records(enum dns_status status)
{
    return status == DNS_NOT_FOUND || status == DNS_REFUSED || status == DNS_UNIMPLEMENTED;
}

/* Joins the replies. With DNS_OK, the result may still have no records. */
static struct dns_reply join_replies(struct dns_query *query)
{
    struct dns_reply joined = {.ttl = query->ttl};
    enum dns_status doubt = DNS_OK;
    for (unsigned i = 0; i < query->inquiry_count; i++) {
        const struct dns_reply *reply = &query->inquiries[i].reply;
        if (reply->status != DNS_OK && !may_mean_no_records(reply->status))
            return *reply;
        if (reply->status != DNS_OK) {
            doubt = MAX(doubt, reply->status);
            continue;
        }
        ARRAY_FOR(record, &reply->records)
            *ARRAY_PUSH(query->pool, &joined.records) = *record;
        joined.alias = reply->alias; /* as in nginx, a name that has no alias for IPv6 has none */
        joined.ttl = MIN(joined.ttl, reply->ttl);
    }
    joined.status = joined.records.count ? DNS_OK : doubt;
    return joined;
}

static bool is_pending(const struct dns_query *query)
{
    return query->inquiries[0].is_pending || query->inquiries[1].is_pending;
}

/* Runs after each call into c-ares, whose callbacks only take note. */
static void advance(struct dns_query *query)
{
    const struct resolver *resolver = query->resolver;
    while (!is_pending(query)) {
        struct dns_reply reply = join_replies(query);
        if (reply.status == DNS_OK && reply.records.count) {
            uint64_t lifetime = resolver->valid ? resolver->valid : (uint64_t)MIN(reply.ttl, MAX_TTL) * 1000;
            finish(query,
                   (struct dns_answer){DNS_OK, reply.records.items, reply.records.count, clock_now() + lifetime});
            return;
        }
        if (reply.status == DNS_OK && (!reply.alias.len || ++query->aliases > MAX_ALIASES))
            reply.status = reply.alias.len ? DNS_SERVER_FAILURE : DNS_NOT_FOUND;
        if (reply.status != DNS_OK) {
            finish(query, dns_failure(resolver, reply.status));
            return;
        }
        query->name = reply.alias;
        query->ttl = reply.ttl;
        send_inquiries(query);
    }
    struct timeval most = {.tv_sec = RESEND_INTERVAL / 1000}, room;
    const struct timeval *wait = ares_timeout(query->channel, &most, &room);
    timer_set(&query->timer, (uint64_t)wait->tv_sec * 1000 + (uint64_t)wait->tv_usec / 1000 + 1);
}

static void on_socket_ready(void *owner, int fd, unsigned events)
{
    struct dns_query *query = owner;
    ares_process_fd(query->channel, events & WATCH_READ ? fd : ARES_SOCKET_BAD,
                    events & WATCH_WRITE ? fd : ARES_SOCKET_BAD);
    advance(query);
}

static void on_socket_state(void *owner, ares_socket_t fd, int reads, int writes)
{
    struct dns_query *query = owner;
    unsigned events = (reads ? WATCH_READ : 0) | (writes ? WATCH_WRITE : 0);
    LIST_FOR(socket, &query->sockets, struct socket_watch, link) {
        if (socket->fd != fd)
            continue;
        if (events) {
            watch_change(socket->watch, events);
        } else {
            watch_stop(socket->watch);
            link_remove(&socket->link);
        }
        return;
    }
    if (!events)
        return;
    struct socket_watch *socket = POOL_NEW(query->pool, struct socket_watch);
    socket->fd = fd;
    socket->watch = watch_start(fd, events, on_socket_ready, query);
    list_append(&query->sockets, &socket->link);
}

/* The servers take turns at being asked first. */
static bool set_servers(const struct dns_query *query)
{
    struct resolver *resolver = query->resolver;
    struct ares_addr_port_node nodes[RESOLVER_MAX_SERVERS] = {0};
    unsigned first = atomic_fetch_add_explicit(&resolver->turn, 1, memory_order_relaxed);
    for (unsigned i = 0; i < resolver->server_count; i++) {
        const struct addr *server = &resolver->servers[(first + i) % resolver->server_count];
        struct str bytes = addr_bytes(server);
        nodes[i].family = server->any.sa_family;
        memcpy(&nodes[i].addr, bytes.ptr, bytes.len);
        nodes[i].udp_port = nodes[i].tcp_port = addr_port(server);
        nodes[i].next = i + 1 < resolver->server_count ? &nodes[i + 1] : NULL;
    }
    return ares_set_servers_ports(query->channel, nodes) == ARES_SUCCESS;
}

/* With every option given, c-ares reads no configuration file. NOCHECKRESP hands over a server's error codes; an answer
 * to another question is dropped all the same. */
static bool open_configured_channel(struct dns_query *query)
{
    const struct resolver *resolver = query->resolver;
    uint64_t interval = query->patience / ((uint64_t)resolver->server_count * MAX(resolver->tries, 1));
    struct in_addr placeholder = {htonl(INADDR_LOOPBACK)};
    struct ares_options options = {
        .flags = ARES_FLAG_NOCHECKRESP | ARES_FLAG_NOSEARCH | ARES_FLAG_NOALIASES,
        .timeout = (int)MAX(MIN(interval, RESEND_INTERVAL), 1),
        .tries = resolver->tries ? (int)resolver->tries : DEFAULT_TRIES,
        .ndots = 1,
        .servers = &placeholder,
        .nservers = 1,
        .lookups = (char[]){"b"},
        .sock_state_cb = on_socket_state,
        .sock_state_cb_data = query,
    };
    int given = ARES_OPT_FLAGS | ARES_OPT_TIMEOUTMS | ARES_OPT_TRIES | ARES_OPT_NDOTS | ARES_OPT_SERVERS |
                ARES_OPT_DOMAINS | ARES_OPT_SORTLIST | ARES_OPT_LOOKUPS | ARES_OPT_SOCK_STATE_CB | ARES_OPT_NOROTATE;
    return ares_init_options(&query->channel, &options, given) == ARES_SUCCESS && set_servers(query);
}

static void on_hosts_entry(void *owner, int error, int timeouts, struct ares_addrinfo *found)
{
    (void)timeouts;
    struct dns_query *query = owner;
    for (const struct ares_addrinfo_node *node = error || !found ? NULL : found->nodes; node; node = node->ai_next) {
        struct dns_reply *reply = &query->inquiries[node->ai_family == AF_INET6].reply;
        struct addr *addr = &ARRAY_PUSH(query->pool, &reply->records)->addr;
        addr->len = node->ai_addrlen;
        memcpy(addr, node->ai_addr, node->ai_addrlen);
    }
    query->inquiries[0].reply.ttl = query->inquiries[1].reply.ttl = HOSTS_TTL;
    if (found)
        ares_freeaddrinfo(found);
}

/* On a pool thread, since it reads resolv.conf and the hosts file. No socket is opened. */
static void open_system_channel(struct work *work)
{
    struct dns_query *query = CONTAINER_OF(work, struct dns_query, work);
    struct ares_options options = {.tries = (int)query->resolver->tries,
                                   .lookups = (char[]){"f"},
                                   .sock_state_cb = on_socket_state,
                                   .sock_state_cb_data = query};
    struct ares_addrinfo_hints hints = {.ai_flags = ARES_AI_NOSORT, .ai_family = AF_UNSPEC};
    if (ares_init_options(&query->channel, &options,
                          ARES_OPT_LOOKUPS | ARES_OPT_SOCK_STATE_CB | (options.tries ? ARES_OPT_TRIES : 0)) !=
        ARES_SUCCESS)
        query->channel = NULL;
    else if (query->inquiries[0].type != ns_t_srv)
        ares_getaddrinfo(query->channel, query->name.ptr, NULL, &hints, on_hosts_entry, query);
}

/* A connection gives up its descriptor only after the turn in which it is closed. */
static void make_room_and_start_over(struct dns_query *query)
{
    conn_close_spares();
    ares_destroy(query->channel);
    query->channel = NULL;
    query->has_made_room = true;
    timer_set(&query->timer, CLOSING_PAUSE);
}

static void begin_asking(struct dns_query *query, bool is_open)
{
    if (!is_open) {
        finish(query, dns_failure(query->resolver, DNS_UNREACHABLE));
        return;
    }
    ares_set_socket_functions(query->channel, &dns_socket_functions, &query->lacks_descriptors);
    if (!query->inquiries[0].reply.records.count && !query->inquiries[1].reply.records.count)
        send_inquiries(query);
    if (query->lacks_descriptors && !query->has_made_room)
        make_room_and_start_over(query);
    else
        advance(query);
}

static void on_system_channel(struct work *work)
{
    struct dns_query *query = CONTAINER_OF(work, struct dns_query, work);
    query->is_at_work = false;
    if (query->done)
        begin_asking(query, query->channel != NULL);
    else
        destroy(query);
}

static void on_timer(struct timer *timer)
{
    struct dns_query *query = CONTAINER_OF(timer, struct dns_query, timer);
    if (query->channel) {
        on_socket_ready(query, ARES_SOCKET_BAD, 0);
    } else if (query->resolver->server_count) {
        begin_asking(query, open_configured_channel(query));
    } else {
        query->work = (struct work){.run = open_system_channel, .done = on_system_channel};
        query->is_at_work = true;
        if (!work_submit(&query->work))
            begin_asking(query, false);
    }
}

static void add_inquiry(struct dns_query *query, unsigned type)
{
    query->inquiries[query->inquiry_count++] = (struct inquiry){.query = query, .type = type};
}

struct dns_query *dns_query_start(struct resolver *resolver, enum dns_question question, struct str name,
                                  uint64_t patience, dns_query_handler *done, void *owner)
{
    struct pool *pool = pool_create();
    struct dns_query *query = POOL_NEW(pool, struct dns_query);
    *query = (struct dns_query){pool, resolver, pool_str(pool, name), patience,
                                done, owner,    .ttl = UINT32_MAX,    .timer.fire = on_timer};
    state_hold(resolver);
    if (question == QUESTION_SERVICE)
        add_inquiry(query, ns_t_srv);
    if (question == QUESTION_ADDRESSES && !resolver->skips_ipv4)
        add_inquiry(query, ns_t_a);
    if (question == QUESTION_ADDRESSES && !resolver->skips_ipv6)
        add_inquiry(query, ns_t_aaaa);

    if (running < MAX_RUNNING)
        take_turn(query);
    else
        list_append(&waiting, &query->link);
    return query;
}

void dns_query_cancel(struct dns_query *query)
{
    query->done = NULL;
    if (!query->is_at_work)
        destroy(query);
}
