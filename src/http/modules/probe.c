/* upstream_probe in a location: a request to one peer through the location's *_pass, and what its answer means. */
#include "upstream/probe.h"

#include "http/core.h"
#include "http/proxy/proxy.h"
#include "http/subrequest.h"
#include "http/uri.h"

#define DEFAULT_MAX_BODY ((size_t)256 * 1024)
/* So much more than max_body is read and dropped before a response counts as endless. */
#define MAX_EXCESS ((uint64_t)8 * 1024 * 1024)
#define GRPC_HEALTH_CHECK "/grpc.health.v1.Health/Check"
#define GRPC_PREFIX_SIZE 5
#define GRPC_MAX_SERVICE 127
#define GRPC_SERVING 1

struct http_probe {
    struct probe probe;
    struct str uri, method, service;
    size_t max_body;
    const struct gateway *gateway;
    const struct pass *pass;
    bool checks_grpc;
};

typedef ARRAY(struct http_probe *) http_probe_array;

/* One run's data, in its request's context. */
struct probing {
    struct http_producer producer;
    struct probe_run *run; /* NULL once it has been cancelled or judged */
    const struct http_probe *probe;
    struct fetch *fetch;
    struct text body;
    uint64_t body_length;
};

MODULE_CONF(http_upstream_probe, void)

static struct probing *probing_of(const struct context *ctx)
{
    return context_data(ctx, &http_upstream_probe_module);
}

/* Ends the request, whose memory stays for this turn, and returns the run that is now to be judged. */
static struct probe_run *end_request(struct probing *probing)
{
    struct probe_run *run = probing->run;
    probing->run = NULL;
    fetch_cancel(probing->fetch);
    http_abort(probing->fetch->r, 0);
    return run;
}

/* The status in a HealthCheckResponse: an uncompressed message whose first field is a small number. -1 if malformed. */
static int grpc_serving_status(struct str body)
{
    if (body.len < GRPC_PREFIX_SIZE || body.ptr[0] != 0)
        return -1;
    struct str message = str_drop(body, GRPC_PREFIX_SIZE);
    return message.len >= 2 && message.ptr[0] == '\x08' ? (unsigned char)message.ptr[1] : 0;
}

static void judge_grpc(struct probe_run *run, struct probing *probing)
{
    const struct fetch *f = probing->fetch;
    struct str status = f->trailers ? fields_get_named(f->trailers, STR("grpc-status")) : STR_NULL;
    if (!status.ptr)
        status = fields_get_named(&f->response->fields, STR("grpc-status"));
    int serving = grpc_serving_status(text_str(&probing->body));
    if (!str_is(status, "0"))
        probe_failed(run, "grpc-status is \"%.*s\"", STR_ARG(status));
    else if (serving != GRPC_SERVING)
        probe_failed(run, "the gRPC service is not serving (status %d)", serving);
    else
        probe_passed(run);
}

static void judge(struct probing *probing)
{
    struct fetch *f = probing->fetch;
    struct probe_run *run = probing->run;
    unsigned status = f->response->status;
    bool is_refused = f->conf->next_upstream & fetch_condition_of(status);
    if (run->probe->test && !is_refused)
        probe_judge(run, &f->r->ctx);
    else if (status < 200 || status >= 400)
        probe_failed(run, "status %u", status);
    else if (probing->probe->checks_grpc)
        judge_grpc(run, probing);
    else
        probe_passed(run);
    end_request(probing);
}

static void on_head(struct fetch *f, bool last)
{
    if (last)
        judge(probing_of(&f->r->ctx));
}

static void on_body(struct fetch *f, struct chain *body, bool last)
{
    struct probing *probing = probing_of(&f->r->ctx);
    size_t max_body = probing->probe->max_body;
    probing->body_length += body->len;
    CHAIN_FOR(span, body)
        text_add(&probing->body, str_take(str_of(span->ptr, span->len), max_body - probing->body.len));
    chain_clear(body);
    if (last)
        judge(probing);
    else if (probing->body_length > max_body + MAX_EXCESS)
        probe_failed(end_request(probing), "the response is far longer than max_body");
}

static void on_failure(struct fetch *f, struct fetch_failure failure)
{
    struct probe_run *run = end_request(probing_of(&f->r->ctx));
    if (f->problem.len)
        probe_failed(run, "%.*s", STR_ARG(f->problem));
    else
        probe_failed(run, "the request failed with status %u", failure.status);
}

static void on_request_end(struct http_producer *producer)
{
    struct probing *probing = CONTAINER_OF(producer, struct probing, producer);
    if (probing->run)
        probe_failed(end_request(probing), "the request was aborted");
}

static void ask_for_grpc_health(struct http_request *r, struct str service)
{
    struct text body = TEXT_IN(r->ctx.pool);
    text_add(&body, STR("\0\0\0\0"));
    text_char(&body, (char)(service.len ? service.len + 2 : 0));
    if (service.len) {
        text_char(&body, '\x0a');
        text_char(&body, (char)service.len);
        text_add(&body, service);
    }
    http_give_body(r, text_str(&body));
    fields_add(&r->in.fields, r->ctx.pool, FIELD_CONTENT_TYPE, STR("application/grpc"));
    fields_add(&r->in.fields, r->ctx.pool, FIELD_TE, STR("trailers"));
}

/* proxy_pass puts its own URI in place of the location's prefix, so the request needs that prefix. */
static void place_under_prefix(struct http_request *r, struct str pass_uri)
{
    struct str path = str_drop(r->uri, str_ends(pass_uri, STR("/")) || r->uri.len == 1);
    r->uri = pool_join(r->ctx.pool, proxy_location_prefix(r->ctx.scope), path);
}

static void start(struct probe_run *run)
{
    static const struct fetch_sink sink = {on_head, on_body, on_failure};
    const struct http_probe *probe = (const struct http_probe *)run->probe;
    struct http_request *r = http_request_detached(run->probe->scope, probe->uri, NULL);
    if (probe->method.ptr) {
        r->in.method_name = probe->method;
        r->in.method = http_method_of(probe->method);
    }

    if (probe->checks_grpc)
        ask_for_grpc_health(r, probe->service);
    else if (r->in.method & (METHOD_POST | METHOD_PUT | METHOD_PATCH))
        r->in.content_length = 0;
    if (probe->pass->endpoint.uri.len)
        place_under_prefix(r, probe->pass->endpoint.uri);

    struct probing *probing = context_add_data(&r->ctx, &http_upstream_probe_module, sizeof(*probing));
    *probing =
        (struct probing){.producer.cancel = on_request_end, .run = run, .probe = probe, .body = TEXT_IN(r->ctx.pool)};
    run->state = probing;
    probing->fetch = fetch_create(r, probe->gateway, probe->pass);
    probing->fetch->only = &run->destination;
    probing->fetch->method = probe->method;

    http_set_producer(r, &probing->producer);
    fetch_start(probing->fetch, &sink);
}

static void cancel(struct probe_run *run)
{
    end_request(run->state);
}

static bool read_parameter(struct conf *cf, struct http_probe *probe, struct str arg)
{
    struct str value = arg;
    struct uri_parts parts;
    bool is_valid;
    if (str_skip(&value, "uri=")) {
        probe->uri = value;
        is_valid = str_starts(value, STR("/")) && uri_parse(cf->pool, value, true, &parts) &&
                   escaped(cf->pool, value, ESCAPE_TARGET).len == value.len;
    } else if (str_skip(&value, "method=")) {
        probe->method = value;
        is_valid = field_name_is_valid(value) && !str_is(value, "CONNECT");
    } else if (str_skip(&value, "service=")) {
        probe->service = value;
        is_valid = value.len <= GRPC_MAX_SERVICE;
    } else if (str_skip(&value, "max_body=")) {
        int64_t size = conf_parse_size(value);
        probe->max_body = (size_t)size;
        is_valid = size >= 0;
    } else {
        return probe_set(cf, &probe->probe, arg);
    }
    return is_valid || conf_invalid(cf, arg);
}

static http_probe_array *probes_of(struct cycle *cycle)
{
    return cycle_shared(cycle, http_upstream_probe_slot, sizeof(http_probe_array));
}

static bool set_probe(struct conf *cf, void *field)
{
    static const struct probe_kind kind = {start, cancel};
    (void)field;
    struct http_probe *probe = POOL_NEW(cf->pool, struct http_probe);
    probe_init(cf, &probe->probe, &kind);
    probe->max_body = DEFAULT_MAX_BODY;
    for (unsigned i = 1; i < cf->count; i++) {
        if (!read_parameter(cf, probe, cf->args[i]))
            return false;
    }
    *ARRAY_PUSH(cf->pool, probes_of(cf->cycle)) = probe;
    return true;
}

static bool attach(struct conf *cf, struct http_probe *probe)
{
    const struct scope *scope = probe->probe.scope;
    conf_point_at(cf, probe->probe.node);
    if (!pass_of_location(scope, &probe->gateway, &probe->pass) || !probe->pass->group)
        return conf_error(cf, "\"upstream_probe\" needs a proxy_pass or the like, without variables, in its location");
    if (!probe->pass->group->plan)
        return false;

    probe->checks_grpc = probe->gateway->kind == BACKEND_GRPC && (!probe->method.ptr || str_is(probe->method, "POST"));
    if (probe->service.ptr && !probe->checks_grpc)
        return conf_error(cf, "\"service\" is for the health check of a grpc_pass");
    if (probe->checks_grpc) {
        probe->method = STR("POST");
        probe->uri = probe->uri.len > 1 ? probe->uri : STR(GRPC_HEALTH_CHECK);
        probe->max_body = MAX(probe->max_body, GRPC_PREFIX_SIZE + 2);
    }
    probe->uri = probe->uri.ptr ? probe->uri : STR("/");

    probe_attach(cf, &probe->probe, probe->pass->group, http_fetch_conf(scope, probe->gateway->kind)->read_timeout);
    return true;
}

static void finish(struct conf *cf)
{
    ARRAY_FOR(probe, probes_of(cf->cycle))
        attach(cf, *probe);
}

static struct str get_name(struct context *ctx, const struct variable *variable)
{
    (void)variable;
    const struct probing *probing = probing_of(ctx);
    return probing ? probing->probe->probe.name : STR_NULL;
}

static struct str get_body(struct context *ctx, const struct variable *variable)
{
    (void)variable;
    struct probing *probing = probing_of(ctx);
    return probing ? text_str(&probing->body) : STR_NULL;
}

static const struct variable variables[] = {
    {"upstream_probe", VAR_HTTP, get_name, 0, "The name of the probe that makes this request."},
    {"upstream_probe_body", VAR_HTTP, get_body, 0, "The body of the response to a probe, up to its max_body."},
    {0},
};

static const struct directive directives[] = {
    {"upstream_probe", IN_LOCATION,
     CONF_ACTION(set_probe, 1, CONF_MANY,
                 "name [uri=address] [port=number] [interval=time] [timeout=time] [method=method] [test=condition] "
                 "[essential] [fails=number] [passes=number] [max_body=size] [mode=always | idle | onfail] "
                 "[service=name]",
                 CONF_REPEAT),
     NULL, "Check each peer of this location's group with a request, and keep clients away from those that fail."},
    {0},
};

const struct module http_upstream_probe_module = {
    .name = "http_upstream_probe",
    .directives = directives,
    .variables = variables,
    .finish = finish,
};
