/* tunnel_pass: answers CONNECT by joining the client to a backend. */
#include "http/core.h"
#include "http/exposure.h"
#include "http/proxy/fetch.h"
#include "http/transport.h"

struct tunnel_conf {
    struct tunnel {
        const struct scope *scope; /* that has the directive; NULL for no tunnel */
        const struct pass *pass;   /* NULL to go where the client asks */
    } tunnel;
};

MODULE_CONF(http_tunnel, struct tunnel_conf)

static void open_tunnel(struct exchange *x)
{
    x->response.status = 200;
    x->plain_body = INT64_MAX;
    exchange_head(x, false);
}

static void send_nothing(struct exchange *x, struct chain *out)
{
}

static size_t pass_bytes(struct exchange *x, struct str data)
{
    exchange_bytes(x, data, false);
    return data.len;
}

static void end_tunnel(struct exchange *x)
{
    exchange_body(x, NULL, true);
}

static unsigned prepare(struct fetch *f)
{
    return 0;
}

static const struct backend_codec codec = {
    .encode_head = send_nothing, .on_connected = open_tunnel, .decode = pass_bytes, .on_eof = end_tunnel};

static const struct pass_scheme schemes[] = {{"", false, 0}, {0}};

static const struct gateway gateway = {
    .kind = BACKEND_TUNNEL, .schemes = schemes, .streams = true, .codec = &codec, .prepare = prepare};

static int take_connect(struct http_request *r)
{
    const struct tunnel *tunnel = &http_tunnel_conf(r->ctx.scope)->tunnel;
    struct pass asked = {0};

    /* A refused request may be on its way to an error page, whose location has laxer rules. */
    if (r->in.method != METHOD_CONNECT || !tunnel->scope || (r->internal && tunnel->scope != r->ctx.scope))
        return STEP_NEXT;
    if (r->in.version < HTTP_11)
        return (int)http_refuse(r, 405, "client sent CONNECT method in HTTP/1.0");
    if (!r->port.len || (!tunnel->pass && !pass_of_request(&asked, r)))
        return (int)http_refuse(r, 400, "client sent invalid CONNECT target");
    return fetch_pass(r, &gateway, tunnel->pass ? tunnel->pass : &asked);
}

static bool set_pass(struct conf *cf, void *field)
{
    struct tunnel *tunnel = field;

    *tunnel = (struct tunnel){cf->scope, cf->count ? pass_compile(cf, &gateway, cf->args[0]) : NULL};
    http_allow_connect(cf);
    http_warn_if_exposed(cf, (struct exposure){METHOD_CONNECT});
    return !cf->count || tunnel->pass;
}

static const struct directive directives[] = {
    {"tunnel_pass", IN_SERVER | IN_LOCATION | IN_LOCATION_IF,
     CONF_CUSTOM(struct tunnel_conf, tunnel, set_pass, 0, 1, "[address]", 0), NULL,
     "Answer CONNECT with a tunnel to this address or group, or else to the host and port that the client names."},
    {0},
};

static const struct http_hooks hooks = {.phases[PHASE_PRECONTENT] = take_connect};

const struct module http_tunnel_module = {
    .name = "http_tunnel",
    .directives = directives,
    .conf_size = sizeof(struct tunnel_conf),
    .http = &hooks,
};
