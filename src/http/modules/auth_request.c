/* Lets the status of a subrequest decide whether a request is allowed. */
#include "http/core.h"
#include "http/subrequest.h"

struct assignment {
    const struct variable *variable;
    const struct template *value;
};

struct auth_request_conf {
    struct str uri;
    ARRAY(struct assignment) assignments;
};

MODULE_CONF(http_auth_request, struct auth_request_conf)

struct inquiry {
    struct http_subrequest sub;
    struct http_producer producer;
    struct http_request *asker; /* NULL once it no longer waits */
};

static int verdict(struct http_request *r, const struct http_subrequest *sub)
{
    const struct response_head *answer = &sub->request->out;
    unsigned status = sub->failed ? 0 : answer->status;
    if (status >= 200 && status < 300)
        return STEP_ALLOW;
    if (status != 401 && status != 403) {
        log_error(&r->ctx.log, LEVEL_ERROR, 0, "auth request unexpected status: %u", status);
        return 500;
    }
    ARRAY_FOR(field, &answer->fields)
        if (status == 401 && field->id == FIELD_WWW_AUTHENTICATE)
            fields_add(&r->out.fields, r->ctx.pool, field->id, pool_str(r->ctx.pool, field->value));
    return (int)status;
}

static void on_answer(struct http_subrequest *sub)
{
    struct inquiry *inquiry = CONTAINER_OF(sub, struct inquiry, sub);
    struct http_request *r = inquiry->asker;
    if (!sub->done || !r)
        return;
    inquiry->asker = NULL;
    ARRAY_FOR(assignment, &http_auth_request_conf(r->ctx.scope)->assignments) {
        struct str value = template_eval(assignment->value, &sub->request->ctx);
        variable_set(&r->ctx, assignment->variable, pool_str(r->ctx.pool, value));
    }
    http_resume(r, verdict(r, sub));
}

static void stop_waiting(struct http_producer *producer)
{
    CONTAINER_OF(producer, struct inquiry, producer)->asker = NULL;
}

static int ask(struct http_request *r)
{
    struct str uri = http_auth_request_conf(r->ctx.scope)->uri;
    if (!uri.len || str_is(uri, "off"))
        return STEP_NEXT;
    struct inquiry *inquiry = POOL_NEW(r->ctx.pool, struct inquiry);
    *inquiry = (struct inquiry){{.notify = on_answer}, {.cancel = stop_waiting}, r};
    if (!http_subrequest(r, &inquiry->sub, uri, STR_NULL, SUBREQUEST_HEAD_ONLY))
        return 500;
    http_set_producer(r, &inquiry->producer);
    return STEP_TAKEN;
}

static bool add_assignment(struct conf *cf, void *field)
{
    struct str name = cf->args[0];
    if (!str_skip(&name, "$"))
        return conf_error(cf, "invalid variable name \"%s\"", name.ptr);
    struct assignment assignment = {variable_declare(cf, name, VAR_WEAK, NULL, NULL),
                                    template_compile(cf, cf->args[1])};
    struct auth_request_conf *conf = cf->module_conf;
    *ARRAY_PUSH(cf->pool, &conf->assignments) = assignment;
    return assignment.variable && assignment.value;
}

static const struct directive directives[] = {
    {"auth_request", IN_HTTP_ANY, CONF_STR(struct auth_request_conf, uri), "off",
     "Allow a request if a subrequest to this URI answers 2xx, and refuse it on 401 or 403; or \"off\"."},
    {"auth_request_set", IN_HTTP_ANY,
     CONF_CUSTOM(struct auth_request_conf, assignments, add_assignment, 2, 2, "$variable value", CONF_REPEAT), NULL,
     "Sets a variable after auth_request, to a value that sees the subrequest's variables."},
    {0},
};

const struct module http_auth_request_module = {
    .name = "http_auth_request",
    .directives = directives,
    .conf_size = sizeof(struct auth_request_conf),
    .http = &(const struct http_hooks){.phases[PHASE_ACCESS] = ask},
};
