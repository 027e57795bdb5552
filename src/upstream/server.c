/* Reads, writes and copies the address and parameters of a group's server. */
#include "upstream/server.h"

#include "config.h"

#define DEFAULT_FAIL_TIMEOUT 10000

struct parameter {
    const char *name;
    enum parameter_kind kind;
    size_t offset;
    uint32_t min, max; /* of a number, or of a text's length */
};

#define AT(field) offsetof(struct upstream_server, field)

static const struct parameter parameters[] = {
    {"weight", PARAMETER_NUMBER, AT(weight), 1, SERVER_MAX_WEIGHT},
    {"max_conns", PARAMETER_NUMBER, AT(max_conns), 0, INT32_MAX},
    {"max_fails", PARAMETER_NUMBER, AT(max_fails), 0, INT32_MAX},
    {"fail_timeout", PARAMETER_TIME, AT(fail_timeout)},
    {"slow_start", PARAMETER_TIME, AT(slow_start)},
    {"backup", PARAMETER_FLAG, AT(backup)},
    {"down", PARAMETER_FLAG, AT(down)},
    {"drain", PARAMETER_FLAG, AT(drain)},
    {"resolve", PARAMETER_FLAG, AT(resolve)},
    {"service", PARAMETER_TEXT, AT(service), 1, 253},
    {"sid", PARAMETER_TEXT, AT(id), 1, SERVER_MAX_ID},
    {"fall", PARAMETER_NUMBER, AT(fall), 0, INT32_MAX},
    {"rise", PARAMETER_NUMBER, AT(rise), 0, INT32_MAX},
    {"group", PARAMETER_TEXT, AT(group), 1, 255},
    {"group_weight", PARAMETER_NUMBER, AT(group_weight), 1, SERVER_MAX_WEIGHT},
    {"tls", PARAMETER_FLAG, AT(tls)},
    {"sni", PARAMETER_TEXT, AT(sni), 1, 253},
    {"upgrade_scheme", PARAMETER_FLAG, AT(upgrade_scheme)},
};

static const struct conf_name protocols[] = {{"http/1.1", PEER_PROTOCOL_HTTP1}, {"h2", PEER_PROTOCOL_HTTP2}, {0}};

static const struct upstream_server defaults = {.weight = 1, .max_fails = 1, .fail_timeout = DEFAULT_FAIL_TIMEOUT};

const char *server_start(struct upstream_server *server, struct pool *pool, struct str address, uint16_t default_port)
{
    *server = defaults;
    struct endpoint endpoint;
    const char *problem = endpoint_parse(&endpoint, address);
    if (problem)
        return problem;
    if (endpoint.uri.ptr)
        return "invalid host";
    server->name = address;
    server->host = endpoint.host;
    server->has_port = endpoint.port != 0;
    server->port = endpoint.port ? endpoint.port : default_port;
    if (endpoint.addr.len)
        ARRAY_PUSH(pool, &server->addresses)->addr = endpoint.addr;
    return NULL;
}

/* What can stand in a cookie, a DNS name and a log line as it is. */
static bool is_plain(struct str text)
{
    for (size_t i = 0; i < text.len; i++) {
        unsigned char c = (unsigned char)text.ptr[i];
        if (c < ' ' || c == ';' || c == 0x7f)
            return false;
    }
    return true;
}

static bool set_parameter(struct upstream_server *server, const struct parameter *parameter, struct str value)
{
    void *field = (char *)server + parameter->offset;
    int64_t number;
    switch (parameter->kind) {
    case PARAMETER_FLAG:
        *(bool *)field = true;
        return !value.ptr;
    case PARAMETER_NUMBER:
        number = str_to_number(value);
        *(uint32_t *)field = (uint32_t)number;
        return number >= parameter->min && number <= parameter->max;
    case PARAMETER_TIME:
        number = value.len ? conf_parse_msec(value) : -1;
        *(uint64_t *)field = (uint64_t)number;
        return number >= 0;
    case PARAMETER_TEXT:
        if (value.len >= 2 && value.ptr[0] == '"' && value.ptr[value.len - 1] == '"')
            value = str_of(value.ptr + 1, value.len - 2);
        *(struct str *)field = value;
        return value.len >= parameter->min && value.len <= parameter->max && is_plain(value);
    }
    return false;
}

const char *server_set(struct upstream_server *server, struct str parameter)
{
    struct str value = parameter;
    struct str name = str_cut(&value, '=');
    if (str_is(name, "proto")) {
        const struct conf_name *protocol = conf_find_name(protocols, value);
        if (protocol)
            server->protocol = protocol->value;
        return protocol ? NULL : "invalid parameter";
    }
    if (str_is(name, "route"))
        name = STR("sid");
    server->has_max_fails |= str_is(name, "max_fails");
    server->backs_off |= str_is(name, "fall") || str_is(name, "rise");
    for (size_t i = 0; i < COUNT_OF(parameters); i++) {
        if (str_is(name, parameters[i].name))
            return set_parameter(server, &parameters[i], value) ? NULL : "invalid parameter";
    }
    return "invalid parameter";
}

bool server_has_name(const struct upstream_server *server)
{
    struct addr literal;
    return !addr_parse(&literal, server->host);
}

const char *server_finish(struct upstream_server *server)
{
    bool has_name = server_has_name(server);
    if (server->service.len) {
        if (!server->resolve)
            return "\"service\" requires \"resolve\"";
        if (server->has_port)
            return "\"service\" does not go with a port";
        if (!has_name)
            return "\"service\" requires a domain name";
    } else if (!server->port && (has_name || server->addresses.items[0].addr.any.sa_family != AF_UNIX)) {
        return "no port";
    }
    if (server->tls && !WEIR_HAVE_SSL)
        return "\"tls\" needs the ssl module";
    if (server->protocol == PEER_PROTOCOL_HTTP2 && !WEIR_HAVE_HTTP_V2)
        return "\"proto=h2\" needs the http_v2 module";
    server->resolve &= has_name;
    if (server->backs_off && !server->has_max_fails)
        server->max_fails = 0;
    return NULL;
}

struct str server_dns_name(const struct upstream_server *server, struct pool *pool)
{
    if (!server->service.len)
        return pool_str(pool, server->host);
    if (str_find_char(server->service, '.') >= 0)
        return pool_printf(pool, "%.*s.%.*s", STR_ARG(server->service), STR_ARG(server->host));
    struct str service = server->service;
    str_skip(&service, "_");
    return pool_printf(pool, "_%.*s._tcp.%.*s", STR_ARG(service), STR_ARG(server->host));
}

/* Absent for a flag that is off or a text that is not given. */
static struct str write_value(const struct upstream_server *server, const struct parameter *parameter,
                              struct pool *pool)
{
    const void *field = (const char *)server + parameter->offset;
    const struct str *text = field;
    switch (parameter->kind) {
    case PARAMETER_FLAG:
        return *(const bool *)field ? STR("on") : STR_NULL;
    case PARAMETER_NUMBER:
        return pool_number(pool, *(const uint32_t *)field);
    case PARAMETER_TIME:
        return pool_printf(pool, "%llums", (unsigned long long)*(const uint64_t *)field);
    case PARAMETER_TEXT:
        return text->len ? *text : STR_NULL;
    }
    return STR_NULL;
}

server_setting_array server_settings(const struct upstream_server *server, struct pool *pool)
{
    server_setting_array settings = {0};
    for (const struct parameter *parameter = parameters; parameter < parameters + COUNT_OF(parameters); parameter++) {
        struct str value = write_value(server, parameter, pool);
        bool has_side_effect =
            server->backs_off && (parameter->offset == AT(fall) || parameter->offset == AT(max_fails));
        bool is_default = !has_side_effect && str_eq(value, write_value(&defaults, parameter, pool));
        *ARRAY_PUSH(pool, &settings) = (struct server_setting){parameter->name, parameter->kind, parameter->min,
                                                               parameter->max,  value,           is_default};
    }
    const struct conf_name *protocol = protocols;
    while (protocol->name && protocol->value != server->protocol)
        protocol++;
    *ARRAY_PUSH(pool, &settings) =
        (struct server_setting){"proto", PARAMETER_TEXT, .value = str_c(protocol->name), .is_default = !protocol->name};
    return settings;
}

str_array server_parameters(const struct upstream_server *server, struct pool *pool)
{
    str_array written = {0};
    server_setting_array settings = server_settings(server, pool);
    ARRAY_FOR(setting, &settings) {
        if (!setting->is_default)
            *ARRAY_PUSH(pool, &written) = setting->kind == PARAMETER_FLAG
                                              ? str_c(setting->name)
                                              : pool_printf(pool, "%s=%.*s", setting->name, STR_ARG(setting->value));
    }
    return written;
}

static struct str copy_if_present(struct pool *pool, struct str s)
{
    return s.ptr ? pool_str(pool, s) : s;
}

dns_address_array addresses_copy(const struct dns_address *addresses, size_t count, struct pool *pool)
{
    dns_address_array copy = {POOL_ARRAY(pool, struct dns_address, count), count, count};
    for (size_t i = 0; i < count; i++) {
        copy.items[i] = addresses[i];
        copy.items[i].target = copy_if_present(pool, addresses[i].target);
    }
    return copy;
}

struct upstream_server server_copy(const struct upstream_server *server, struct pool *pool)
{
    struct upstream_server copy = *server;
    struct str *strings[] = {&copy.sni, &copy.id, &copy.group, &copy.service, &copy.name, &copy.host};
    for (size_t i = 0; i < COUNT_OF(strings); i++)
        *strings[i] = copy_if_present(pool, *strings[i]);
    copy.addresses = addresses_copy(server->addresses.items, server->addresses.count, pool);
    return copy;
}
