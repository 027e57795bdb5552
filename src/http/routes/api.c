/* routes_api: nghttpx's API, which replaces the backends of a `routes` block. */
#include "http/blocking.h"
#include "http/body.h"
#include "http/core.h"
#include "http/exposure.h"
#include "http/nghttpx_syntax.h"
#include "http/output.h"
#include "http/routes/routes.h"
#include "http/target.h"

#include <inttypes.h>

struct routes_api_conf {
    struct routes *routes;
};

MODULE_CONF(http_routes_api, struct routes_api_conf)

struct replacement {
    struct http_job job;
    struct routes *routes;
    struct route_table *table;
    struct str problem;
    unsigned line; /* at fault; 0 for the body as a whole */
};

/* `data` is the inside of a JSON object, or absent. */
static int answer(struct http_request *r, unsigned status, struct str data)
{
    struct text json = TEXT_IN(r->ctx.pool);

    text_printf(&json, "{\"status\":\"%s\",\"code\":%u", status == 200 ? "Success" : "Failure", status);
    if (data.ptr)
        text_printf(&json, ",\"data\":{%.*s}", STR_ARG(data));
    text_char(&json, '}');
    r->skip_conditionals = true;
    return http_reply(r, status, STR("application/json"), text_str(&json));
}

static void release_table(void *table)
{
    route_table_release(table);
}

static struct str read_backends(struct replacement *replacement, struct str body)
{
    struct route_table *table = replacement->table;

    for (struct nghttpx_reader reader = {body}; nghttpx_next_option(&reader);) {
        struct str problem = !reader.value.ptr                      ? STR("no \"=\" in the line")
                             : str_ieq(reader.name, STR("backend")) ? route_table_add(table, reader.value, NULL)
                                                                    : STR_NULL;
        if (problem.ptr) {
            replacement->line = reader.line;
            return problem;
        }
    }
    return table->routes.count ? route_table_check(table) : route_table_add(table, STR("127.0.0.1,80"), NULL);
}

static void build(struct http_job *job)
{
    struct replacement *replacement = CONTAINER_OF(job, struct replacement, job);
    struct str body = chain_flatten(&job->request->body->whole, job->pool);

    clock_update();
    replacement->table = route_table_create(&replacement->routes->settings);
    pool_cleanup(job->pool, release_table, replacement->table);
    replacement->problem = body.ptr ? read_backends(replacement, body) : STR("the body could not be read");
    if (!replacement->problem.ptr)
        routes_replace(replacement->routes, replacement->table);
}

/* The message quotes the body, which need not be UTF-8, as JSON must. */
static struct str in_ascii(struct pool *pool, struct str message)
{
    struct text text = TEXT_IN(pool);

    for (size_t i = 0; i < message.len; i++)
        text_char(&text, (uint8_t)message.ptr[i] < 0x80 ? message.ptr[i] : (char)'?');
    return text_str(&text);
}

static void refuse(struct http_request *r, const struct replacement *replacement)
{
    struct pool *pool = r->ctx.pool;
    struct str message = in_ascii(pool, str_take(replacement->problem, 512));
    struct text data = TEXT_IN(pool);

    if (replacement->line) {
        message = pool_printf(pool, "line %u: %.*s", replacement->line, STR_ARG(message));
        text_printf(&data, "\"line\":%u,", replacement->line);
    }
    log_error(&r->ctx.log, LEVEL_WARN, 0, "routes \"%s\" were not replaced: %.*s",
              replacement->routes->settings.name.ptr, STR_ARG(message));
    text_add(&data, STR("\"message\":\""));
    text_escaped(&data, message, ESCAPE_JSON);
    text_char(&data, '"');
    answer(r, 400, text_str(&data));
}

static void conclude(struct http_job *job)
{
    struct replacement *replacement = CONTAINER_OF(job, struct replacement, job);
    struct http_request *r = job->request;

    if (replacement->problem.ptr) {
        refuse(r, replacement);
        return;
    }
    routes_keep(replacement->routes);
    log_error(&r->ctx.log, LEVEL_NOTICE, 0, "routes \"%s\" were replaced, and have %zu patterns",
              replacement->routes->settings.name.ptr, replacement->table->routes.count);
    answer(r, 200, STR_NULL);
}

/* A replacement stands even if its client does not wait for the answer. */
static void keep_routes(void *routes)
{
    routes_keep(routes);
}

static void on_body(struct http_request *r)
{
    struct replacement *replacement = POOL_NEW(r->ctx.pool, struct replacement);

    replacement->job = (struct http_job){build, conclude};
    replacement->routes = http_routes_api_conf(r->ctx.scope)->routes;
    pool_cleanup(r->ctx.pool, keep_routes, replacement->routes);
    if (!http_job_try(r, &replacement->job))
        answer(r, 503, STR_NULL);
}

static int refuse_method(struct http_request *r, struct str allowed)
{
    fields_add_named(&r->out.fields, r->ctx.pool, STR("Allow"), allowed);
    return answer(r, 405, STR_NULL);
}

static int handle(struct http_request *r)
{
    if (str_ends(r->uri, STR("/api/v1beta1/configrevision"))) {
        if (!(r->in.method & (METHOD_GET | METHOD_HEAD)))
            return refuse_method(r, STR("GET"));
        return answer(r, 200, pool_printf(r->ctx.pool, "\"configRevision\":%" PRIu64, r->ctx.cycle->generation - 1));
    }
    if (!str_ends(r->uri, STR("/api/v1beta1/backendconfig")))
        return answer(r, 404, STR_NULL);
    if (!(r->in.method & (METHOD_POST | METHOD_PUT)))
        return refuse_method(r, STR("POST, PUT"));
    if (http_is_cross_origin(r))
        return answer(r, 403, STR("\"message\":\"a page from another origin may not write\""));
    http_read_body(r, on_body);
    return STEP_TAKEN;
}

static bool set_api(struct conf *cf, void *field)
{
    http_set_handler(cf, handle, false);
    http_warn_if_exposed(cf, (struct exposure){METHOD_POST | METHOD_PUT});
    return (*(struct routes **)field = routes_named(cf, cf->args[0])) != NULL;
}

static const struct directive directives[] = {
    {"routes_api", IN_LOCATION, CONF_CUSTOM(struct routes_api_conf, routes, set_api, 1, 1, "name", 0), NULL,
     "Serve /api/v1beta1/backendconfig, which replaces these routes until the next reload, and configrevision."},
    {0},
};

const struct module http_routes_api_module = {
    .name = "http_routes_api",
    .directives = directives,
    .conf_size = sizeof(struct routes_api_conf),
};
