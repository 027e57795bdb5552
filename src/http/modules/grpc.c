/* grpc_pass: the request that a gRPC backend gets. */
#include "http/h2/client.h"
#include "http/proxy/proxy.h"
#include "http/proxy/request_fields.h"

static unsigned prepare(struct fetch *f)
{
    struct request_head *request = &f->request;
    f->protocol = &h2_protocol;
    request->version = HTTP_2;
    request->target = proxy_target(f);
    fetch_add_fields(f);
    if (!fields_has(&request->fields, FIELD_TE) && fields_has_token(&f->r->in.fields, FIELD_TE, STR("trailers")))
        fields_add(&request->fields, f->r->ctx.pool, FIELD_TE, STR("trailers"));
    return 0;
}

/* A call's status comes in trailers, so an HTTP/1 client needs chunks. */
static void adapt(struct fetch *f)
{
    f->r->expect_trailers |= !f->finished;
}

static const struct pass_scheme schemes[] = {{"grpc://", false, 0}, {"grpcs://", true, 0}, {"", false, 0}, {0}};

static const struct gateway grpc_gateway = {
    .kind = BACKEND_GRPC,
    .schemes = schemes,
    .streams = true,
    .prepare = prepare,
    .adapt = adapt,
};

static bool set_pass(struct conf *cf, void *field)
{
    return pass_configure(cf, &grpc_gateway, cf->args[0]) != NULL;
}

static const struct directive directives[] = {
    {"grpc_pass", IN_LOCATION | IN_LOCATION_IF, CONF_ACTION(set_pass, 1, 1, "address", 0), NULL,
     "Pass requests to a gRPC server or upstream group; \"grpcs://\" before the address connects with TLS."},
    {0},
};

const struct module http_grpc_module = {
    .name = "http_grpc",
    .directives = directives,
};
