/* A small memcached client for sessions and ticket keys, in the text protocol. */
#include "event/tls/memcached.h"

#include "event/tls/outgoing.h"
#include "event/tls/plan.h"

#include <errno.h>

#define REPLY_TIMEOUT_MS 500
#define REST_MS 2000
#define MAX_AWAITED 1024
#define MAX_BACKLOG (1u << 20)
#define MAX_LINE 512
#define MAX_VALUE 65536
#define MAX_EXPIRY (30L * 86400) /* memcached takes more for a date */
#define VALUE_END "\r\nEND\r\n"

struct memcached {
    struct str name, host;
    addr_array addresses;
    bool uses_tls;
    struct tls_source certificate, key;
    struct cycle *cycle;
    const struct scope *scope;
    const struct conf_node *node;
    const struct tls_plan *plan;
    unsigned local;
};

struct awaited_reply {
    struct link link;
    struct memcached_get *get; /* NULL once cancelled */
    uint64_t deadline;
};

/* One loop's connection. */
struct channel {
    const struct memcached *server;
    struct conn *conn;
    struct list awaited;
    size_t awaited_count;
    size_t failures; /* also chooses the address */
    uint64_t rests_until;
};

static void close_channel(struct channel *channel)
{
    if (channel->conn)
        conn_close(channel->conn);
    channel->conn = NULL;
}

static void answer_first(struct channel *channel, enum memcached_result result, struct str value)
{
    struct awaited_reply *reply = LIST_FIRST_ITEM(&channel->awaited, struct awaited_reply, link);
    struct memcached_get *get = reply->get;
    link_remove(&reply->link);
    channel->awaited_count--;
    free(reply);
    if (get) {
        get->reply = NULL;
        get->handler(get, result, value);
    }
}

static void destroy_channel(void *local)
{
    struct channel *channel = local;
    close_channel(channel);
    while (channel->awaited_count)
        answer_first(channel, MEMCACHED_FAILED, STR_NULL);
    free(channel);
}

static void fail(struct channel *channel, int error, const char *reason)
{
    struct cycle *cycle = cycle_hold(channel->server->cycle); /* the handlers may let go of it */
    log_error(NULL, LEVEL_WARN, error, "memcached %s: %s", channel->server->name.ptr, reason);
    close_channel(channel);
    channel->failures++;
    channel->rests_until = clock_now() + REST_MS;
    while (channel->awaited_count)
        answer_first(channel, MEMCACHED_FAILED, STR_NULL);
    if (channel->failures % channel->server->addresses.count)
        channel->rests_until = 0;
    cycle_release(cycle);
}

static void watch_first(struct channel *channel)
{
    const struct awaited_reply *first = LIST_FIRST_ITEM(&channel->awaited, struct awaited_reply, link);
    if (first)
        timer_set(&channel->conn->timer, first->deadline - MIN(first->deadline, clock_now()));
    else
        timer_mute(&channel->conn->timer);
}

/* Of "VALUE key flags bytes"; -1 for any other line. */
static int64_t announced_size(struct str line)
{
    if (!str_skip(&line, "VALUE "))
        return -1;
    str_cut(&line, ' ');
    str_cut(&line, ' ');
    int64_t size = str_to_number(str_cut(&line, ' '));
    return size <= MAX_VALUE ? size : -1;
}

/* Returns the length of a whole reply, 0 for a part of one, or -1. */
static ssize_t parse_reply(struct str data, struct str *value)
{
    ssize_t line_len = str_find(str_take(data, MAX_LINE), STR("\r\n"));
    *value = STR_NULL;
    if (line_len < 0)
        return data.len < MAX_LINE ? 0 : -1;
    if (str_is(str_take(data, (size_t)line_len), "END"))
        return line_len + 2;
    int64_t size = announced_size(str_take(data, (size_t)line_len));
    struct str rest = str_drop(data, (size_t)line_len + 2);
    if (size < 0)
        return -1;
    if (rest.len < (size_t)size + strlen(VALUE_END))
        return 0;
    *value = str_take(rest, (size_t)size);
    return str_starts(str_drop(rest, value->len), STR(VALUE_END)) ? line_len + 2 + size + (ssize_t)strlen(VALUE_END)
                                                                  : -1;
}

static size_t on_data(struct conn *conn, struct str data)
{
    struct channel *channel = conn->owner;
    struct str value;
    ssize_t len = channel->awaited_count ? parse_reply(data, &value) : -1;
    if (len < 0) {
        fail(channel, 0, "sent an unexpected reply");
        return data.len;
    }
    if (len > 0)
        answer_first(channel, value.ptr ? MEMCACHED_FOUND : MEMCACHED_MISSING, value);
    if (len > 0 && !conn->closed)
        watch_first(channel);
    return (size_t)len;
}

static void on_end(struct conn *conn, int error)
{
    struct channel *channel = conn->owner;
    if (conn_failure(conn))
        fail(channel, 0, conn_failure(conn));
    else if (!error && !channel->awaited_count)
        close_channel(channel);
    else
        fail(channel, error, "the connection failed");
}

static void on_ready(struct conn *conn)
{
    watch_first(conn->owner);
}

static void on_timeout(struct conn *conn)
{
    fail(conn->owner, ETIMEDOUT, "no reply");
}

static const struct conn_handler conn_handler = {
    .on_data = on_data, .on_end = on_end, .on_ready = on_ready, .on_timeout = on_timeout};

static void connect_channel(struct channel *channel)
{
    const struct memcached *server = channel->server;
    const struct addr *addr = &server->addresses.items[channel->failures % server->addresses.count];
    channel->conn = outgoing_connect(addr, &conn_handler, channel);
    if (!channel->conn) {
        fail(channel, errno, "socket() failed");
        return;
    }
    channel->conn->send_timeout = REST_MS;
    timer_set(&channel->conn->timer, REPLY_TIMEOUT_MS);
    if (server->plan)
        tls_connect(channel->conn, server->plan, addr);
}

static struct channel *usable_channel(const struct memcached *server)
{
    void **local = cycle_local(server->cycle, server->local);
    if (!*local)
        *local = NEW(struct channel);
    struct channel *channel = *local;
    channel->server = server;
    if (!channel->conn && channel->rests_until <= clock_now())
        connect_channel(channel);
    return channel->conn && conn_backlog(channel->conn) < MAX_BACKLOG ? channel : NULL;
}

bool memcached_get(struct memcached *server, struct str key, struct memcached_get *get, memcached_handler *handler)
{
    struct channel *channel = usable_channel(server);
    if (!channel || channel->awaited_count >= MAX_AWAITED)
        return false;
    *get = (struct memcached_get){handler, NEW(struct awaited_reply)};
    *get->reply = (struct awaited_reply){.get = get, .deadline = clock_now() + REPLY_TIMEOUT_MS};
    list_append(&channel->awaited, &get->reply->link);
    channel->awaited_count++;
    watch_first(channel);
    chain_copy(&channel->conn->out, STR("get "));
    chain_copy(&channel->conn->out, key);
    chain_copy(&channel->conn->out, STR("\r\n"));
    conn_flush(channel->conn);
    return true;
}

void memcached_cancel(struct memcached_get *get)
{
    if (get->reply)
        get->reply->get = NULL;
    get->reply = NULL;
}

void memcached_set(struct memcached *server, struct str key, struct str value, time_t seconds)
{
    struct channel *channel = usable_channel(server);
    if (!channel)
        return;
    char buffer[MAX_LINE];
    struct text line = TEXT_ON(buffer, NULL);
    text_printf(&line, "set %.*s 0 %ld %zu noreply\r\n", STR_ARG(key), MIN(MAX(seconds, 1), MAX_EXPIRY), value.len);
    chain_copy(&channel->conn->out, text_str(&line));
    chain_copy(&channel->conn->out, value);
    chain_copy(&channel->conn->out, STR("\r\n"));
    conn_flush(channel->conn);
}

const char *memcached_name(const struct memcached *server)
{
    return server->name.ptr;
}

static bool resolve(struct conf *cf, struct memcached *server, sa_family_t family)
{
    struct endpoint endpoint;
    const char *problem = endpoint_parse(&endpoint, server->name);
    bool is_unix = !problem && endpoint.addr.len && endpoint.addr.any.sa_family == AF_UNIX;
    if (problem || endpoint.uri.len)
        return conf_error(cf, "%s in \"%s\"", problem ? problem : "invalid address", server->name.ptr);
    if (is_unix) {
        *ARRAY_PUSH(cf->pool, &server->addresses) = endpoint.addr;
        return true;
    }
    server->host = endpoint.host;
    addr_array found = conf_resolve(cf, endpoint.host, endpoint.port ? endpoint.port : 11211);
    ARRAY_FOR(addr, &found)
        if (family == AF_UNSPEC || addr->any.sa_family == family)
            *ARRAY_PUSH(cf->pool, &server->addresses) = *addr;
    return server->addresses.count || conf_error(cf, "host not found in \"%s\"", server->name.ptr);
}

struct memcached *memcached_load(struct conf *cf, str_array *others)
{
    struct memcached *server = POOL_NEW(cf->pool, struct memcached);
    sa_family_t family = AF_UNSPEC;
    *server = (struct memcached){
        .name = cf->args[0], .host = STR(""), .cycle = cf->cycle, .scope = cf->scope, .node = cf->node};
    for (unsigned i = 1; i < cf->count; i++) {
        struct str arg = cf->args[i];
        if (str_is(arg, "tls"))
            server->uses_tls = true;
        else if (str_skip(&arg, "cert="))
            server->certificate = (struct tls_source){arg, cf->node};
        else if (str_skip(&arg, "key="))
            server->key = (struct tls_source){arg, cf->node};
        else if (str_ieq(arg, STR("family=ipv4")))
            family = AF_INET;
        else if (str_ieq(arg, STR("family=ipv6")))
            family = AF_INET6;
        else if (!str_is(arg, "family=auto"))
            *ARRAY_PUSH(cf->pool, others) = arg;
    }
    if (!server->certificate.text.len != !server->key.text.len || (server->key.text.len && !server->uses_tls)) {
        conf_error(cf, "\"cert=\" and \"key=\" go together, and with \"tls\"");
        return NULL;
    }
    if (!resolve(cf, server, family))
        return NULL;
    server->local = cycle_reserve_local(cf->cycle, destroy_channel);
    *ARRAY_PUSH(cf->pool, &tls_load_of(cf)->memcacheds) = server;
    return server;
}

bool memcached_set_server(struct conf *cf, void *field)
{
    struct memcached **server = field;
    str_array others = {0};
    bool is_off = cf->count == 1 && str_is(cf->args[0], "off");
    *server = is_off ? NULL : memcached_load(cf, &others);
    return others.count ? conf_invalid(cf, others.items[0]) : is_off || *server;
}

void memcached_finish(struct conf *cf, struct memcached *server)
{
    conf_point_at(cf, server->node);
    if (server->uses_tls)
        server->plan = tls_plan_load(cf, server->scope, server->host, server->certificate, server->key);
}
