/* Running a request through the handlers and filters of the modules in use. */
#include "http/phases.h"
#include "http/core.h"
#include "http/internal.h"

/* One of the two is set. */
struct handler {
    int (*shared)(struct context *ctx);
    http_handler *own;
};

struct handlers {
    ARRAY(struct handler) phases[PHASE_COUNT];
    ARRAY(struct handler) filters;
};

static struct handlers *handlers_of(struct cycle *cycle)
{
    return cycle_shared(cycle, http_slot, sizeof(struct handlers));
}

void http_choose_handlers(struct cycle *cycle, bool (*wanted)(const struct module *module))
{
    struct handlers *handlers = handlers_of(cycle);

    *handlers = (struct handlers){0};
    for (const struct module_entry *entry = module_entries; entry->module; entry++) {
        const struct module *module = entry->module;

        if ((!module->always && !cycle->in_use[*entry->slot]) || (wanted && !wanted(module)))
            continue;
        for (size_t phase = 0; phase < PHASE_COUNT; phase++) {
            if (module->steps[phase])
                ARRAY_PUSH(cycle->pool, &handlers->phases[phase])->shared = module->steps[phase];
            if (module->http && module->http->phases[phase])
                ARRAY_PUSH(cycle->pool, &handlers->phases[phase])->own = module->http->phases[phase];
        }
        if (module->http && module->http->filter)
            ARRAY_PUSH(cycle->pool, &handlers->filters)->own = module->http->filter;
    }
}

void http_build_handlers(struct conf *cf)
{
    http_choose_handlers(cf->cycle, NULL);
}

static int call(const struct handler *handler, struct http_request *r)
{
    return handler->own ? handler->own(r) : handler->shared(&r->ctx);
}

void http_run_log_phase(struct http_request *r)
{
    r->phase = PHASE_LOG;
    ARRAY_FOR(handler, &handlers_of(r->ctx.cycle)->phases[PHASE_LOG])
        call(handler, r);
}

unsigned http_run_filters(struct http_request *r)
{
    ARRAY_FOR(filter, &handlers_of(r->ctx.cycle)->filters) {
        int status = call(filter, r);

        if (status || r->ended || r->head_sent)
            return status == STEP_TAKEN ? 0 : (unsigned)status;
    }
    return 0;
}

/* The steps below return whether the request is still theirs to move on. */

static bool refuse(struct http_request *r, unsigned status)
{
    http_fail(r, status);
    return false;
}

static bool find_location(struct http_request *r)
{
    unsigned status = http_find_location(r);

    r->uri_changed = false;
    if (http_settings(r)->internal && !r->internal)
        return refuse(r, 404);
    if (!http_body_fits(r))
        return refuse(r, 413);
    return status ? refuse(r, status) : true;
}

struct delay {
    struct http_producer producer;
    struct timer timer;
    struct http_request *r;
    int result;
    bool refuses;
};

static void cancel_delay(struct http_producer *producer)
{
    timer_stop(&CONTAINER_OF(producer, struct delay, producer)->timer);
}

static void end_delay(struct timer *timer)
{
    const struct delay *delay = CONTAINER_OF(timer, struct delay, timer);

    if (delay->refuses)
        http_fail(delay->r, (unsigned)delay->result);
    else
        http_resume(delay->r, delay->result);
}

static void start_delay(struct http_request *r, uint64_t ms, int result, bool refuses)
{
    struct delay *delay = POOL_NEW(r->ctx.pool, struct delay);

    *delay = (struct delay){{cancel_delay, .watches_client = true}, {end_delay}, r, result, refuses};
    timer_set(&delay->timer, ms);
    http_set_producer(r, &delay->producer);
}

void http_resume_after(struct http_request *r, uint64_t ms, int result)
{
    start_delay(r, ms, result, false);
}

static bool deny(struct http_request *r, unsigned status)
{
    uint64_t delay = http_settings(r)->auth_delay;

    if (status == 403)
        log_error(&r->ctx.log, LEVEL_ERROR, 0, "access forbidden by rule");
    if (!delay || (status != 401 && status != 407))
        return refuse(r, status);
    log_error(&r->ctx.log, LEVEL_INFO, 0, "delaying unauthorized request");
    start_delay(r, delay, (int)status, true);
    return false;
}

static bool weigh_access(struct http_request *r, int result)
{
    if (http_settings(r)->satisfy == SATISFY_ALL)
        return result == STEP_ALLOW || deny(r, (unsigned)result);
    if (result == STEP_ALLOW) {
        fields_remove(&r->out.fields, FIELD_WWW_AUTHENTICATE);
        fields_remove(&r->out.fields, FIELD_PROXY_AUTHENTICATE);
        r->access_status = 0;
        r->step = UINT_MAX;
        return true;
    }
    if (result != 401 && result != 403 && result != 407)
        return refuse(r, (unsigned)result);
    if (!r->access_status || r->access_status == 403)
        r->access_status = (unsigned)result;
    return true;
}

static bool weigh(struct http_request *r, int result)
{
    if (result == STEP_TAKEN || r->ended)
        return false;
    if (result == STEP_NEXT)
        return true;
    if (r->phase == PHASE_ACCESS)
        return weigh_access(r, result);
    return result == STEP_ALLOW || refuse(r, (unsigned)result);
}

static bool enter(struct http_request *r, enum phase phase)
{
    r->phase = phase;
    r->step = phase == PHASE_ACCESS && r->parent ? UINT_MAX : 0;
    r->access_status = 0;
    if (phase == PHASE_REWRITE)
        return find_location(r);
    if (phase == PHASE_CONTENT && http_settings(r)->handler)
        return weigh(r, http_settings(r)->handler(r));
    return true;
}

static unsigned answer_for_no_handler(struct http_request *r)
{
    if (!str_ends(r->uri, STR("/"))) {
        log_error(&r->ctx.log, LEVEL_ERROR, 0, "no handler found");
        return 404;
    }
    log_error(&r->ctx.log, LEVEL_ERROR, 0, "directory index of \"%.*s\" is forbidden", STR_ARG(http_map_path(r, NULL)));
    return 403;
}

static bool leave(struct http_request *r)
{
    if (r->phase == PHASE_REWRITE && r->uri_changed) {
        context_set_scope(&r->ctx, r->ctx.server);
        return http_count_redirect(r, "processing", r->uri) && enter(r, PHASE_REWRITE);
    }
    if (r->phase == PHASE_ACCESS && r->access_status)
        return deny(r, r->access_status);
    if (r->phase == PHASE_CONTENT)
        return refuse(r, answer_for_no_handler(r));
    return enter(r, r->phase + 1);
}

static void proceed(struct http_request *r)
{
    const struct handlers *handlers = handlers_of(r->ctx.cycle);

    while (r->step < handlers->phases[r->phase].count ? weigh(r, call(&handlers->phases[r->phase].items[r->step++], r))
                                                      : leave(r))
        continue;
}

void http_run_phases(struct http_request *r, enum phase phase)
{
    if (!r->ended && enter(r, phase))
        proceed(r);
}

void http_run_location(struct http_request *r, const struct scope *location)
{
    r->location = location;
    context_set_scope(&r->ctx, http_scope_for_method(location, r->in.method));
    r->phase = PHASE_REWRITE;
    r->step = 0;
    proceed(r);
}

void http_resume(struct http_request *r, int result)
{
    if (r->ended || r->head_sent || result == STEP_TAKEN)
        return;
    r->producer = NULL;
    if (weigh(r, result))
        proceed(r);
}
