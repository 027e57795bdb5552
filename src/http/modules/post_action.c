/* The post_action directive: a background subrequest once a request has ended. */
#include "http/core.h"
#include "http/subrequest.h"

struct post_action_conf {
    struct str target;
};

MODULE_CONF(http_post_action, struct post_action_conf)

struct action {
    struct http_hook hook;
    struct http_request *request;
    struct http_subrequest sub;
};

static void start_action(struct http_hook *hook)
{
    struct action *action = CONTAINER_OF(hook, struct action, hook);
    struct http_request *r = action->request;
    struct str target = http_post_action_conf(r->ctx.scope)->target;
    if (!target.len)
        return;
    bool is_named = target.ptr[0] == '@';
    struct http_request *next =
        http_subrequest(r, &action->sub, is_named ? r->uri : target, is_named ? r->args : STR_NULL,
                        SUBREQUEST_BACKGROUND | SUBREQUEST_WITH_BODY);
    if (!next)
        return;
    /* An action reports on the request, through variables such as $status and $request_time. */
    next->ctx.status = r->ctx.status;
    next->ctx.started = r->ctx.started;
    next->uri_is_original = is_named && r->uri_is_original;
    if (is_named)
        *(struct str *)context_add_data(&next->ctx, &http_post_action_module, sizeof(target)) = target;
}

static int await_end(struct http_request *r)
{
    struct action *action = POOL_NEW(r->ctx.pool, struct action);
    action->hook.run = start_action;
    action->request = r;
    http_on_end(r, &action->hook);
    return STEP_NEXT;
}

/* A subrequest starts with a URI, so an action for a named location goes there as its first step. */
static int enter_named_location(struct http_request *r)
{
    const struct str *name = r->redirects ? NULL : context_data(&r->ctx, &http_post_action_module);
    if (!name)
        return STEP_NEXT;
    http_redirect_named(r, *name);
    return STEP_TAKEN;
}

static const struct directive directives[] = {
    {"post_action", IN_HTTP_ANY | IN_LOCATION_IF, CONF_STR(struct post_action_conf, target), NULL,
     "A URI or named location that is requested in the background once a request has ended."},
    {0},
};

const struct module http_post_action_module = {
    .name = "http_post_action",
    .directives = directives,
    .conf_size = sizeof(struct post_action_conf),
    .http =
        &(const struct http_hooks){
            .phases = {[PHASE_POST_READ] = await_end, [PHASE_SERVER_REWRITE] = enter_named_location}},
};
