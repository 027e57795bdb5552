/* Reads the `listen` directive, and adds its server to each address that it names. */
#include "event/listen/addresses.h"
#include "event/process.h"

#include <limits.h>

enum { HTTP_PORT = 80, UNPRIVILEGED_HTTP_PORT = 8000 };

/* What one directive says. */
struct listen {
    addr_array addrs;
    uint16_t first_port, last_port;
    int type;
    bool is_default, ssl, http2, quic, proxy_protocol, reuseport, bind;
    bool has_options;
    struct socket_options options;
    struct str tcp_only; /* a parameter that datagrams cannot have */
};

static bool is_port(int64_t number)
{
    return number >= 1 && number <= UINT16_MAX;
}

/* Splits "HOST", "HOST:PORTS" or "PORTS". The ports are absent when not given. */
static struct str split_ports(struct str text, struct str *ports)
{
    ssize_t colon = str_rfind_char(text, ':');
    if (colon > str_rfind_char(text, ']')) {
        *ports = str_drop(text, (size_t)colon + 1);
        return str_take(text, (size_t)colon);
    }
    bool only_ports = text.len && strspn(text.ptr, "0123456789-") == text.len;
    *ports = only_ports ? text : STR_NULL;
    return only_ports ? STR("*") : text;
}

static const char *read_ports(const struct conf *cf, struct listen *listen, struct str ports)
{
    if (!ports.ptr) {
        listen->first_port = listen->last_port = HTTP_PORT;
        return cf->scope->realm == REALM_HTTP ? NULL : "no port";
    }
    int64_t first = str_to_number(str_cut(&ports, '-'));
    int64_t last = ports.ptr ? str_to_number(ports) : first;
    if (!is_port(first) || !is_port(last))
        return "invalid port";
    listen->first_port = (uint16_t)first;
    listen->last_port = (uint16_t)last;
    return first <= last ? NULL : "invalid port range";
}

/* Returns NULL, or what is wrong. */
static const char *read_address(struct conf *cf, struct listen *listen, struct str text)
{
    struct str host = text;
    if (!str_istarts(text, STR("unix:"))) {
        struct str ports;
        host = split_ports(text, &ports);
        const char *problem = read_ports(cf, listen, ports);
        if (problem)
            return problem;
    }
    struct endpoint endpoint;
    const char *problem = endpoint_parse(&endpoint, str_is(host, "*") ? STR("0.0.0.0") : host);
    if (problem)
        return problem;
    if (endpoint.uri.ptr || endpoint.port)
        return "invalid host";
    if (endpoint.addr.len)
        *ARRAY_PUSH(cf->pool, &listen->addrs) = endpoint.addr;
    else
        listen->addrs = conf_resolve(cf, endpoint.host, listen->first_port);
    return listen->addrs.count ? NULL : "host not found";
}

static bool store_positive(int *field, int64_t value)
{
    *field = (int)value;
    return value > 0 && value <= INT_MAX;
}

static bool read_keepalive(struct socket_options *options, struct str value)
{
    options->keepalive = str_is(value, "off") ? KEEPALIVE_OFF : KEEPALIVE_ON;
    if (str_is(value, "on") || str_is(value, "off"))
        return true;
    struct str idle = str_cut(&value, ':');
    struct str interval = str_cut(&value, ':');
    return (idle.len || interval.len || value.len) &&
           (!idle.len || store_positive(&options->keep_idle, conf_parse_seconds(idle))) &&
           (!interval.len || store_positive(&options->keep_interval, conf_parse_seconds(interval))) &&
           (!value.len || store_positive(&options->keep_count, str_to_number(value)));
}

static bool read_tcp_option(struct socket_options *options, struct str arg)
{
    if (str_skip(&arg, "backlog="))
        return store_positive(&options->backlog, str_to_number(arg));
    if (str_skip(&arg, "fastopen="))
        return str_is(arg, "0") || store_positive(&options->fastopen, str_to_number(arg));
    if (str_skip(&arg, "so_keepalive="))
        return read_keepalive(options, arg);
    if (str_is(arg, "deferred"))
        options->deferred = true;
    else if (str_is(arg, "multipath"))
        options->multipath = true;
    else
        return false;
    return true;
}

static bool read_socket_option(struct listen *listen, struct str arg)
{
    struct socket_options *options = &listen->options;
    listen->has_options = true;
    if (str_skip(&arg, "rcvbuf="))
        return store_positive(&options->rcvbuf, conf_parse_size(arg));
    if (str_skip(&arg, "sndbuf="))
        return store_positive(&options->sndbuf, conf_parse_size(arg));
    if (str_skip(&arg, "ipv6only=")) {
        options->dual_stack = str_is(arg, "off");
        return options->dual_stack || str_is(arg, "on");
    }
    listen->tcp_only = arg;
    return read_tcp_option(options, arg);
}

/* The flag that a bare parameter turns on, or NULL. */
static bool *flag_named(struct listen *listen, struct str arg, bool is_http)
{
    if (str_is(arg, "default_server") || (is_http && str_is(arg, "default")))
        return &listen->is_default;
    if (str_is(arg, "bind"))
        return &listen->bind;
    if (str_is(arg, "reuseport"))
        return &listen->reuseport;
    if (is_http && str_is(arg, "quic"))
        return &listen->quic;
    bool *flag = NULL;
    if (str_is(arg, "ssl"))
        flag = &listen->ssl;
    else if (is_http && str_is(arg, "http2"))
        flag = &listen->http2;
    else if (str_is(arg, "proxy_protocol"))
        flag = &listen->proxy_protocol;
    if (flag)
        listen->tcp_only = arg;
    return flag;
}

static bool read_parameter(struct conf *cf, struct listen *listen, struct str arg)
{
    bool is_http = cf->scope->realm == REALM_HTTP;
    if (str_is(arg, is_http ? "quic" : "udp"))
        listen->type = SOCK_DGRAM;
    bool *flag = flag_named(listen, arg, is_http);
    if (flag)
        *flag = true;
    else if (str_starts(arg, STR("setfib=")))
        return conf_error(cf, "\"%s\" is not supported on this platform", arg.ptr);
    else if (str_starts(arg, STR("accept_filter=")))
        conf_warn(cf, "accept filters \"%s\" are not supported on this platform, ignored", arg.ptr);
    else if ((is_http || !str_is(arg, "udp")) && !read_socket_option(listen, arg))
        return conf_invalid(cf, arg);
    return true;
}

static const struct service *service_for(struct conf *cf, int type)
{
    return listen_table(cf)->services[cf->scope->realm][type == SOCK_DGRAM];
}

static bool check_parameters(struct conf *cf, const struct listen *listen)
{
    const char *datagrams = listen->quic ? "quic" : "udp";
    if (listen->type == SOCK_DGRAM && listen->tcp_only.ptr) {
        struct str parameter = listen->tcp_only;
        struct str name = str_cut(&parameter, '=');
        return conf_error(cf, "\"%.*s\" parameter is incompatible with \"%s\"", STR_ARG(name), datagrams);
    }
    if (listen->ssl && !module_find("ssl"))
        return conf_error(cf, "the \"ssl\" parameter requires the ssl module, which this build lacks");
    if (listen->http2 && !module_find("http_v2"))
        return conf_error(cf, "the \"http2\" parameter requires the http_v2 module, which this build lacks");
    if (!service_for(cf, listen->type))
        return conf_error(cf, "the \"%s\" parameter requires a module that this build lacks", datagrams);
    return true;
}

/* Returns NULL, or how the directive clashes with earlier ones for the address. */
static const char *find_clash(struct conf *cf, const struct listen_address *address, const struct listen *listen)
{
    const struct binding *binding = &address->binding;
    if (!binding->node)
        return NULL;
    if (binding->service != service_for(cf, listen->type))
        return "http and stream both listen on";
    if (binding->servers.items[binding->servers.count - 1] == cf->scope)
        return "a duplicate listen";
    if (listen->is_default && address->has_default)
        return "a duplicate default server for";
    if (listen->has_options && address->has_options &&
        memcmp(&listen->options, &address->options, sizeof(listen->options)) != 0)
        return "duplicate listen options for";
    return NULL;
}

static bool add_server(struct conf *cf, struct server_conf *server, const struct listen *listen,
                       const struct addr *addr)
{
    struct listen_address *address = listen_table_add(cf, addr, listen->type);
    const char *clash = find_clash(cf, address, listen);
    if (clash)
        return conf_error(cf, "%s %s", clash, addr_str(cf->pool, addr, true).ptr);

    struct binding *binding = &address->binding;
    if (!binding->node || listen->is_default)
        binding->default_server = cf->scope;
    if (!binding->node)
        binding->node = cf->node;
    binding->service = service_for(cf, listen->type);
    binding->ssl |= listen->ssl;
    binding->http2 |= listen->http2;
    binding->quic |= listen->quic;
    binding->proxy_protocol |= listen->proxy_protocol;
    if (listen->has_options)
        address->options = listen->options;
    address->has_options |= listen->has_options;
    address->has_default |= listen->is_default;
    address->reuseport |= listen->reuseport;
    address->wants_socket |= listen->has_options || listen->reuseport || listen->bind;
    *ARRAY_PUSH(cf->pool, &binding->servers) = cf->scope;
    *ARRAY_PUSH(cf->pool, &server->bindings) = binding;
    return true;
}

/* A name may resolve to one address twice. */
static bool repeats_earlier(const addr_array *addrs, const struct addr *addr)
{
    for (const struct addr *earlier = addrs->items; earlier < addr; earlier++) {
        if (addr_equal(earlier, addr))
            return true;
    }
    return false;
}

bool listen_directive(struct conf *cf, void *field)
{
    (void)field;
    struct listen listen = {.type = SOCK_STREAM};
    const char *problem = read_address(cf, &listen, cf->args[0]);
    if (problem)
        return conf_error(cf, "%s in \"%s\" of the \"listen\" directive", problem, cf->args[0].ptr);
    for (unsigned i = 1; i < cf->count; i++) {
        if (!read_parameter(cf, &listen, cf->args[i]))
            return false;
    }
    if (!check_parameters(cf, &listen))
        return false;

    ARRAY_FOR(given, &listen.addrs) {
        if (repeats_earlier(&listen.addrs, given))
            continue;
        struct addr addr = *given;
        for (unsigned port = listen.first_port; port <= listen.last_port; port++) {
            if (port)
                addr_set_port(&addr, (uint16_t)port);
            if (!add_server(cf, cf->module_conf, &listen, &addr))
                return false;
        }
    }
    return true;
}

void listen_by_default(struct conf *cf, struct server_conf *server)
{
    struct addr any;
    bool is_root = core_conf(cf->cycle->root)->account.master_is_root;
    addr_from_bytes(&any, STR("\0\0\0\0"), is_root ? HTTP_PORT : UNPRIVILEGED_HTTP_PORT);
    add_server(cf, server, &(struct listen){.type = SOCK_STREAM}, &any);
}
