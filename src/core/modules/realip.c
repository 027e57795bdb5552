/* Takes the client's address from a trusted proxy: from a request field, or from the PROXY protocol header. */
#include "core/networks.h"
#include "core/variable.h"

struct realip_conf {
    cidr_array trusted;
    struct str header;
    bool recursive;
    const struct variable *field; /* $http_HEADER; NULL for the PROXY header */
};

MODULE_CONF(realip, struct realip_conf)

static bool find_sender(struct context *ctx, const struct realip_conf *conf, struct addr *addr)
{
    if (conf->field)
        return networks_follow_forwarded(&conf->trusted, addr, variable_get(ctx, conf->field), conf->recursive);

    const struct proxy_header *proxied = ctx->client->proxied;
    if (!proxied || !proxied->source.len || !networks_contain(&conf->trusted, addr))
        return false;
    *addr = proxied->source;
    return true;
}

/* Runs with the server's settings and again with the location's. The first replacement stands. */
static int replace_address(struct context *ctx)
{
    const struct realip_conf *conf = realip_conf(ctx->scope);
    if (!conf->trusted.count || ctx->remote != &ctx->client->remote)
        return STEP_NEXT;

    struct addr addr = *ctx->remote;
    if (find_sender(ctx, conf, &addr)) {
        struct addr *kept = POOL_NEW(ctx->pool, struct addr);
        *kept = addr;
        ctx->remote = kept;
    }
    return STEP_NEXT;
}

static bool set_trusted(struct conf *cf, void *field)
{
    return networks_add(cf, field, cf->args[0]) ||
           conf_error(cf, "host not found in set_real_ip_from \"%s\"", cf->args[0].ptr);
}

static void bind_field(struct conf *cf)
{
    const struct realip_conf *conf = realip_conf(cf->scope);
    if (cf->scope->realm != REALM_HTTP || !conf->trusted.count || !conf_owns(cf->scope, realip_slot))
        return;

    /* Its hyphens stay, or a client's X_Real_IP, which the trusted proxy passes on, would count as X-Real-IP. */
    struct str name = pool_join(cf->pool, STR("http_"), conf->header);
    struct realip_conf *own = conf_edit(cf, cf->scope, realip_slot);
    own->field = str_is(conf->header, "proxy_protocol") ? NULL : variable_use(cf, name);
}

static struct str get_original_address(struct context *ctx, const struct variable *variable)
{
    return addr_str(ctx->pool, &ctx->client->remote, false);
}

static struct str get_original_port(struct context *ctx, const struct variable *variable)
{
    uint16_t port = addr_port(&ctx->client->remote);
    return port ? pool_number(ctx->pool, port) : STR("");
}

static const struct variable variables[] = {
    {"realip_remote_addr", VAR_BOTH, get_original_address, 0, "The address that the connection came from."},
    {"realip_remote_port", VAR_BOTH, get_original_port, 0, "The port that the connection came from."},
    {0},
};

static const struct directive directives[] = {
    {"set_real_ip_from", IN_HTTP_ANY | IN_STREAM_ANY,
     CONF_CUSTOM(struct realip_conf, trusted, set_trusted, 1, 1, "address | CIDR | hostname | unix:", CONF_REPEAT),
     NULL, "Believe what these proxies say of the client's address. In stream, that is the PROXY header."},
    {"real_ip_header", IN_HTTP_ANY, CONF_STR(struct realip_conf, header), "X-Real-IP",
     "The request field that holds the client's address, or proxy_protocol."},
    {"real_ip_recursive", IN_HTTP_ANY, CONF_FLAG(struct realip_conf, recursive), "off",
     "Take the last address in the field that is not trusted, instead of the last."},
    {0},
};

const struct module realip_module = {
    .name = "realip",
    .directives = directives,
    .variables = variables,
    .conf_size = sizeof(struct realip_conf),
    .finish_scope = bind_field,
    .steps = {[PHASE_POST_READ] = replace_address, [PHASE_PREACCESS] = replace_address},
};
