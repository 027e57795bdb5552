/* proxy_via_proxy: reaches backends through a CONNECT tunnel of another proxy. */
#include "http/forward/forward.h"
#include "http/h1/parse.h"

#include <errno.h>

#define MOST_ANSWER 8192

struct via_proxy {
    struct addr addr; /* of length 0 for none */
    struct str credentials;
    bool only_http2;
};

struct via_proxy_conf {
    struct via_proxy proxy;
};

MODULE_CONF(http_via_proxy, struct via_proxy_conf)

/* Stands in for the connection's own layer, if it has one, until the proxy has answered. */
struct handshake {
    struct conn_layer layer;
    struct conn_layer *waiting;
    size_t len;
    char answer[MOST_ANSWER];
    char failure[80];
};

static struct handshake *handshake_of(const struct conn *conn)
{
    return CONTAINER_OF(conn->layer, struct handshake, layer);
}

static void step_aside(struct conn *conn)
{
    struct handshake *handshake = handshake_of(conn);

    conn->layer = handshake->waiting;
    free(handshake);
}

/* The length of the head at the start of `answer`, or 0 if it is incomplete. */
static size_t head_length(struct str answer)
{
    struct str line;
    ssize_t len;

    for (size_t taken = 0; (len = h1_take_line(str_drop(answer, taken), &line)) > 0;) {
        taken += (size_t)len;
        if (!line.len)
            return taken;
    }
    return 0;
}

static bool is_agreement(struct handshake *handshake, struct str head)
{
    struct text failure = TEXT_ON(handshake->failure, NULL);
    struct response_head response = {0};
    enum http_version version;
    struct str line;

    if (h1_take_line(head, &line) <= 0 || !h1_parse_status_line(line, &response, &version))
        text_add(&failure, STR("the proxy of proxy_via_proxy sent an invalid response"));
    else if (response.status / 100 != 2 || handshake->layer.wire.len)
        text_printf(&failure, "the proxy of proxy_via_proxy refused the tunnel with status %u", response.status);
    if (failure.len)
        handshake->layer.failure = text_str(&failure).ptr;
    return !failure.len;
}

static void decode(struct conn *conn, struct str wire)
{
    struct handshake *handshake = handshake_of(conn);
    size_t before = handshake->len, more = MIN(wire.len, MOST_ANSWER - before);

    memcpy(handshake->answer + before, wire.ptr, more);
    handshake->len += more;
    size_t len = head_length(str_of(handshake->answer, handshake->len));

    if (!len && handshake->len < MOST_ANSWER)
        return;
    if (!is_agreement(handshake, str_of(handshake->answer, len))) {
        conn_fail(conn, EPROTO);
        return;
    }
    step_aside(conn);
    if (conn->layer)
        conn->layer->ops->start(conn);
    else
        conn_ready(conn);
    conn_flush(conn);
    wire = str_drop(wire, len - before);
    if (wire.len && !conn->closed && !conn->failed)
        (conn->layer ? conn->layer->ops->decode : conn_deliver)(conn, wire);
}

static void hold_output(struct conn *conn)
{
}

static void release(struct conn *conn)
{
    step_aside(conn);
    if (conn->layer) {
        chain_clear(&conn->layer->wire);
        conn->layer->ops->release(conn);
    }
}

static void begin(const struct dial_detour *detour, struct conn *conn)
{
    static const struct conn_layer_ops ops = {conn_flush, decode, hold_output, hold_output, release};
    struct handshake *handshake = NEW(struct handshake);

    handshake->layer.ops = &ops;
    handshake->waiting = conn->layer;
    chain_copy(&handshake->layer.wire, detour->request);
    conn->layer = &handshake->layer;
}

const struct dial_detour *via_proxy_detour(const struct fetch *f, const struct destination *destination, bool is_http2)
{
    const struct via_proxy *proxy = &http_via_proxy_conf(f->r->ctx.scope)->proxy;
    struct pool *pool = f->r->ctx.pool;

    if (!proxy->addr.len || (proxy->only_http2 && !is_http2) || destination->addr.any.sa_family == AF_UNIX ||
        (f->gateway->kind > BACKEND_GRPC && f->gateway->kind != BACKEND_TUNNEL))
        return NULL;
    struct dial_detour *detour = POOL_NEW(pool, struct dial_detour);
    struct endpoint server;
    struct str target = endpoint_parse(&server, destination->server)
                            ? addr_str(pool, &destination->addr, true)
                            : pool_printf(pool, "%.*s:%u", STR_ARG(server.host), addr_port(&destination->addr));

    *detour = (struct dial_detour){&proxy->addr,
                                   pool_printf(pool, "CONNECT %s HTTP/1.1\r\nHost: %s\r\n%.*s\r\n", target.ptr,
                                               target.ptr, STR_ARG(proxy->credentials)),
                                   begin};
    return detour;
}

static struct str authorization_line(struct pool *pool, struct str userinfo)
{
    struct text line = TEXT_IN(pool);

    text_add(&line, STR("Proxy-Authorization: Basic "));
    text_base64(&line, unescaped(pool, userinfo));
    text_add(&line, STR("\r\n"));
    return text_str(&line);
}

/* Errors leave the URI out, since it may hold a password. */
static bool set_proxy(struct conf *cf, void *field)
{
    struct via_proxy *proxy = field;
    struct str uri = cf->args[0];
    struct endpoint endpoint;

    *proxy = (struct via_proxy){.only_http2 = cf->count == 2};
    if (proxy->only_http2 && !str_is(cf->args[1], "http2"))
        return conf_invalid(cf, cf->args[1]);
    if (str_is(uri, "off"))
        return true;
    if (!str_skip(&uri, "http://"))
        return conf_error(cf, "the URI of \"proxy_via_proxy\" must start with \"http://\"");
    ssize_t at = str_rfind_char(uri, '@');
    const char *problem = endpoint_parse(&endpoint, str_drop(uri, (size_t)(at + 1)));

    if (problem || endpoint.uri.len > 1)
        return conf_error(cf, "%s in the URI of \"proxy_via_proxy\"", problem ? problem : "a path");
    if (at >= 0)
        proxy->credentials = authorization_line(cf->pool, str_take(uri, (size_t)at));
    if (endpoint.addr.any.sa_family == AF_UNIX) {
        proxy->addr = endpoint.addr;
        return true;
    }
    addr_array found = conf_resolve(cf, endpoint.host, endpoint.port ? endpoint.port : 80);

    if (!found.count)
        return conf_error(cf, "host not found in \"proxy_via_proxy\": \"%.*s\"", STR_ARG(endpoint.host));
    proxy->addr = found.items[0];
    return true;
}

static const struct directive directives[] = {
    {"proxy_via_proxy", IN_HTTP_ANY,
     CONF_CUSTOM(struct via_proxy_conf, proxy, set_proxy, 1, 2, "http://[user:password@]host:port [http2] | off", 0),
     "off", "Reach HTTP, gRPC and tunnel backends by CONNECT through this proxy; with http2, only HTTP/2 ones."},
    {0},
};

const struct module http_via_proxy_module = {
    .name = "http_via_proxy",
    .directives = directives,
    .conf_size = sizeof(struct via_proxy_conf),
};
