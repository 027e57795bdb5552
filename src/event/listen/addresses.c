/* The server module: gathers a cycle's listening addresses, and decides which of them get a socket. */
#include "event/listen/addresses.h"

#include "event/listen/server_names.h"

/* The type, the family, the port, and the address or path. */
#define ADDRESS_KEY_SIZE (4 + sizeof(struct sockaddr_un))

static struct str address_key(char buffer[static ADDRESS_KEY_SIZE], const struct addr *addr, int type, bool wildcard)
{
    struct text key = {.ptr = buffer, .capacity = ADDRESS_KEY_SIZE - 1};
    uint16_t port = addr_port(addr);
    text_char(&key, (char)type);
    text_char(&key, (char)addr->any.sa_family);
    text_add(&key, str_of((const char *)&port, sizeof(port)));
    if (!wildcard)
        text_add(&key, addr_bytes(addr));
    return str_of(key.ptr, key.len);
}

static struct listen_address *find(const struct listen_table *table, const struct addr *addr, int type, bool wildcard)
{
    char buffer[ADDRESS_KEY_SIZE];
    return table_get(&table->by_address, address_key(buffer, addr, type, wildcard));
}

struct listen_table *listen_table(struct conf *cf)
{
    struct listen_table *table = cycle_shared(cf->cycle, server_slot, sizeof(struct listen_table));
    table->by_address.pool = cf->pool;
    return table;
}

struct listen_address *listen_table_add(struct conf *cf, const struct addr *addr, int type)
{
    struct listen_table *table = listen_table(cf);
    char buffer[ADDRESS_KEY_SIZE];
    struct str key = address_key(buffer, addr, type, addr_is_wildcard(addr));
    struct listen_address *address = table_get(&table->by_address, key);
    if (address)
        return address;
    address = POOL_NEW(cf->pool, struct listen_address);
    address->binding.addr = *addr;
    address->binding.type = type;
    table_put(&table->by_address, pool_str(cf->pool, key), address);
    *ARRAY_PUSH(cf->pool, &table->bindings) = &address->binding;
    return address;
}

void listen_register(struct conf *cf, enum realm realm, int type, const struct service *service)
{
    listen_table(cf)->services[realm][type == SOCK_DGRAM] = service;
}

const binding_array *listen_bindings(const struct cycle *cycle)
{
    const struct listen_table *table = cycle->shared[server_slot];
    return &table->bindings;
}

const struct binding *binding_for_address(const struct cycle *cycle, const struct addr *local, int type)
{
    const struct listen_table *table = cycle->shared[server_slot];
    const struct listen_address *address = find(table, local, type, false);
    if (!address)
        address = find(table, local, type, true);
    return address ? &address->binding : NULL;
}

static void begin(struct conf *cf)
{
    listen_table(cf);
}

static void finish_server(struct conf *cf)
{
    if (!(cf->scope->level & (IN_SERVER | IN_STREAM_SERVER)))
        return;
    struct server_conf *server = conf_edit(cf, cf->scope, server_slot);
    server_names_finish(cf, server);
    if (conf_given(cf->scope, "listen"))
        return;
    if (cf->scope->realm == REALM_HTTP)
        listen_by_default(cf, server);
    else
        conf_error(cf, "no \"listen\" is defined for server");
}

static void count_sockets(struct conf *cf, struct listen_address *address)
{
    const struct binding *binding = &address->binding;
    struct listen_address *wildcard = find(listen_table(cf), &binding->addr, binding->type, true);
    if (wildcard && wildcard != address && wildcard->binding.service == binding->service) {
        wildcard->is_shared = true;
        if (!address->wants_socket)
            return;
    }
    bool per_loop = (address->reuseport || binding->type == SOCK_DGRAM) && binding->addr.any.sa_family != AF_UNIX;
    address->socket_count = per_loop ? cf->cycle->loop_count : 1;
}

static void finish(struct conf *cf)
{
    const binding_array *bindings = listen_bindings(cf->cycle);
    ARRAY_FOR(binding, bindings) {
        server_index_build(cf, *binding);
        count_sockets(cf, address_of(*binding));
    }
    if (conf_has_failed(cf) || cf->cycle->options->inspecting)
        return;
    ARRAY_FOR(binding, bindings)
        sockets_open(cf, address_of(*binding));
}

static const struct directive directives[] = {
    {"listen", IN_SERVER | IN_STREAM_SERVER,
     CONF_CUSTOM(struct server_conf, bindings, listen_directive, 1, CONF_MANY,
                 "address[:port[-port]] | port[-port] | unix:path [default_server] [ssl] [http2 | quic | udp] "
                 "[proxy_protocol] [backlog=number] [rcvbuf=size] [sndbuf=size] [fastopen=number] [deferred] [bind] "
                 "[ipv6only=on|off] [reuseport] [multipath] [so_keepalive=on|off|[idle]:[interval]:[count]]",
                 CONF_REPEAT),
     NULL,
     "An address that the server accepts clients on. An http server without one takes *:80, or *:8000 unless root."},
    {"server_name", IN_SERVER | IN_STREAM_SERVER,
     CONF_CUSTOM(struct server_conf, names, server_names_directive, 1, CONF_MANY, "name ...", CONF_REPEAT), NULL,
     "The names that choose this server. An exact name wins, then the longest \"*.example.com\", then the longest "
     "\"www.*\", then the first \"~regex\"."},
    {0},
};

static const char *const inert_directives[] = {"server_names_hash_bucket_size", "server_names_hash_max_size", NULL};

const struct module server_module = {
    .name = "server",
    .directives = directives,
    .inert_directives = inert_directives,
    .conf_size = sizeof(struct server_conf),
    .begin = begin,
    .finish_scope = finish_server,
    .finish = finish,
};
