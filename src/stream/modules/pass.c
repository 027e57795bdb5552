/* The pass directive: hands a connection to another of weir's addresses, in http or stream, with no socket between. */
#include "core/template.h"
#include "stream/session.h"

#define MOST_PASSES 10

struct stream_pass_conf {
    const struct template *target;
    const struct addr *addr; /* NULL if the target has variables */
};

MODULE_CONF(stream_pass, struct stream_pass_conf)

/* Returns NULL, or what is wrong. Host names are for load time, when there is a `cf`. */
static const char *read_target(struct conf *cf, struct str text, struct addr *addr)
{
    struct endpoint endpoint;
    const char *problem = stream_parse_target(&endpoint, text);

    if (problem)
        return problem;
    *addr = endpoint.addr;
    if (addr->any.sa_family == AF_UNIX)
        return NULL;
    if (!endpoint.port)
        return "no port";
    addr_array found = cf && !addr->len ? conf_resolve(cf, endpoint.host, endpoint.port) : (addr_array){0};

    if (found.count)
        *addr = found.items[0];
    if (!addr->len)
        return "host not found";
    addr_set_port(addr, endpoint.port);
    return NULL;
}

static const char *find_obstacle(const struct stream_session *s)
{
    if (!s->conn)
        return "cannot pass udp connection";
    if (s->has_preread && s->conn->layer)
        return "cannot pass connection with preread data";
    return s->ctx.client->requests > MOST_PASSES ? "stream pass cycle" : NULL;
}

static void hand_over(struct stream_session *s, const struct addr *addr, const struct binding *binding)
{
    struct conn *conn = s->conn;
    struct client *client = s->ctx.client;

    client->remote = *s->ctx.remote;
    if (binding->default_server->realm != REALM_STREAM)
        client->requests = 0;
    stream_give_up(s);
    client_move(client, binding, addr);
    conn_resume(conn);
    binding->service->adopt(conn, client, binding);
}

static void pass(struct stream_session *s)
{
    const struct stream_pass_conf *conf = stream_pass_conf(s->ctx.scope);
    struct str target = template_eval(conf->target, &s->ctx);
    struct addr addr = conf->addr ? *conf->addr : (struct addr){0};
    const char *problem = find_obstacle(s);

    if (!problem && !conf->addr)
        problem = read_target(NULL, target, &addr);
    const struct binding *binding = problem ? NULL : binding_for_address(cycle_current, &addr, SOCK_STREAM);

    if (binding) {
        hand_over(s, &addr, binding);
        return;
    }
    log_error(&s->ctx.log, LEVEL_ERROR, 0, "%s while passing connection to \"%.*s\"",
              problem ? problem : "port not found", STR_ARG(target));
    stream_end(s, 500);
}

static bool set_pass(struct conf *cf, void *field)
{
    struct stream_pass_conf *conf = cf->module_conf;

    stream_set_handler(cf, pass);
    if (!conf_set_template(cf, field))
        return false;
    if (!conf->target->is_constant)
        return true;
    struct addr *addr = POOL_NEW(cf->pool, struct addr);
    const char *problem = read_target(cf, cf->args[0], addr);

    conf->addr = addr;
    return !problem || conf_error(cf, "%s in \"%s\" of the \"pass\" directive", problem, cf->args[0].ptr);
}

static const struct directive directives[] = {
    {"pass", IN_STREAM_SERVER, CONF_CUSTOM(struct stream_pass_conf, target, set_pass, 1, 1, "address", 0), NULL,
     "Hand the connection to the http or stream server that listens on this address. It may hold variables."},
    {0},
};

const struct module stream_pass_module = {
    .name = "stream_pass",
    .directives = directives,
    .conf_size = sizeof(struct stream_pass_conf),
};
