/* The life of a request: creation, redirects, failure and the end. */
#include "core/counter.h"
#include "http/core.h"
#include "http/internal.h"
#include "http/output.h"
#include "http/phases.h"
#include "http/subrequest.h"

#define MOST_REDIRECTS 10

static struct counters {
    _Alignas(CACHE_LINE) _Atomic uint64_t begun;
    _Atomic uint64_t read, ended;
} counters[THREAD_MAX_LOOPS];

struct http_totals http_totals(void)
{
    struct http_totals totals = {0};

    for (size_t i = 0; i < COUNT_OF(counters); i++) {
        uint64_t ended = counters[i].ended, read = counters[i].read, begun = counters[i].begun;

        totals.requests += begun;
        totals.active += begun - MIN(begun, ended);
        totals.reading += begun - MIN(begun, read);
    }
    return totals;
}

static void free_request(struct defer *defer)
{
    struct http_request *r = CONTAINER_OF(defer, struct http_request, release);

    if (r->holds)
        return;
    chain_clear(&r->body->queue);
    chain_clear(&r->body->whole);
    context_close(&r->ctx);
}

void http_hold(struct http_request *r)
{
    r->main->holds++;
}

void http_release(struct http_request *r)
{
    if (!--r->main->holds)
        loop_defer(&r->main->release);
}

static void abort_family(struct context *ctx)
{
    struct http_request *r = http_request_of(ctx);

    http_abort(r, STATUS_CLIENT_GONE);
    for (struct http_subrequest *sub; (sub = LIST_FIRST_ITEM(&r->children, struct http_subrequest, sibling));)
        http_abort(sub->request, STATUS_CLIENT_GONE);
}

void http_request_init(struct http_request *r)
{
    r->ctx.log.describe = http_describe;
    r->in.content_length = r->out.content_length = LENGTH_UNKNOWN;
    r->last_modified = -1;
    r->host = STR("");
    r->body = POOL_NEW(r->ctx.pool, struct http_body);
    r->transport = &http_null_transport;
    http_output_init(r);
    http_hold(r);
}

struct http_request *http_request_open(struct cycle *cycle, struct client *client, const struct scope *server)
{
    struct pool *pool = pool_create();
    struct http_request *r = POOL_NEW(pool, struct http_request);

    context_open(&r->ctx, pool, cycle, server, client);
    r->ctx.abort = abort_family;
    r->main = r;
    r->release.run = free_request;
    http_request_init(r);
    return r;
}

void http_count_request(void)
{
    counter_add(&counters[thread_loop_index].begun, 1);
}

void http_count_head(struct http_request *r)
{
    if (!r->head_read)
        counter_add(&counters[thread_loop_index].read, 1);
    r->head_read = true;
}

void http_set_producer(struct http_request *r, struct http_producer *producer)
{
    if (!r->ended)
        r->producer = producer;
    else if (producer && producer->cancel)
        producer->cancel(producer);
}

void http_on_end(struct http_request *r, struct http_hook *hook)
{
    if (r->ended) {
        hook->run(hook);
        return;
    }
    hook->next = r->hooks;
    r->hooks = hook;
}

void http_request_interrupt(struct http_request *r)
{
    struct http_producer *producer = r->producer;

    r->epoch++;
    r->body_given &= r->head_sent;
    r->producer = NULL;
    if (producer && producer->cancel)
        producer->cancel(producer);
    http_forget_reader(r);
    http_drop_stages(r);
}

static void abort_children(struct http_request *r)
{
    struct list doomed = {0};

    LIST_FOR(sub, &r->children, struct http_subrequest, sibling) {
        if (!(sub->flags & SUBREQUEST_BACKGROUND)) {
            link_remove(&sub->sibling);
            list_append(&doomed, &sub->sibling);
        }
    }
    for (struct http_subrequest *sub; (sub = LIST_FIRST_ITEM(&doomed, struct http_subrequest, sibling));) {
        link_remove(&sub->sibling);
        http_abort(sub->request, STATUS_CLIENT_GONE);
    }
}

void http_request_end(struct http_request *r)
{
    if (r->ended)
        return;
    r->ended = true;
    if (r->sub)
        link_remove(&r->sub->sibling);
    defer_cancel(&r->pump);
    http_request_interrupt(r);
    abort_children(r);
    for (struct http_hook *hook = r->hooks, *next; hook; hook = next) {
        next = hook->next;
        hook->run(hook);
    }
    if (r->parent ? http_settings(r)->log_subrequest : r->binding && r->ctx.status)
        http_run_log_phase(r);
    if (r->binding && !r->parent) {
        http_count_head(r);
        counter_add(&counters[thread_loop_index].ended, 1);
    }
    r->transport->release(r);
    r->transport = &http_null_transport;
    http_release(r);
}

void http_abort(struct http_request *r, unsigned status)
{
    if (r->ended)
        return;
    if (!r->head_sent)
        r->ctx.status = status;
    http_request_end(r);
}

void http_client_gone(struct http_request *r, unsigned status)
{
    r->client_gone = true;
    r->transport = &http_null_transport;
    if (r->ended)
        return;
    if (r->producer && r->producer->outlives_client && !r->is_tunnel && (r->body->ended || !r->body->reader))
        http_wake(r);
    else
        http_abort(r, status);
}

/* Forgets what was said about a body that is not going to be sent. */
static void forget_representation(struct http_request *r)
{
    static const enum field_id about_body[] = {FIELD_CONTENT_TYPE, FIELD_CONTENT_ENCODING, FIELD_ACCEPT_RANGES,
                                               FIELD_ETAG, FIELD_LAST_MODIFIED};

    for (size_t i = 0; i < COUNT_OF(about_body); i++)
        fields_remove(&r->out.fields, about_body[i]);
    r->out.reason = STR_NULL;
    r->out.content_length = LENGTH_UNKNOWN;
    r->trailers = (struct fields){0};
    r->left_to_backend = 0;
    r->last_modified = -1;
    r->header_only = r->allow_ranges = r->single_range = r->skip_conditionals = false;
    r->expect_trailers = r->is_tunnel = false;
}

void http_fail(struct http_request *r, unsigned status)
{
    if (r->ended)
        return;
    if (r->head_sent || status == STATUS_CLOSE || status == STATUS_CLIENT_GONE || status == 408) {
        http_abort(r, status);
        return;
    }
    http_request_interrupt(r);
    forget_representation(r);
    if (status != 416)
        fields_remove(&r->out.fields, FIELD_CONTENT_RANGE);
    http_send_error_page(r, status);
}

bool http_count_redirect(struct http_request *r, const char *doing, struct str where)
{
    if (++r->redirects <= MOST_REDIRECTS)
        return true;
    log_error(&r->ctx.log, LEVEL_ERROR, 0, "rewrite or internal redirection cycle while %s \"%.*s\"", doing,
              STR_ARG(where));
    r->in_error_page = true;
    r->forced_status = 0;
    http_fail(r, 500);
    return false;
}

static bool begin_redirect(struct http_request *r, const char *doing, struct str where)
{
    if (r->ended || r->head_sent) {
        http_abort(r, 500);
        return false;
    }
    http_request_interrupt(r);
    r->internal = true;
    r->uri_changed = r->uri_replaces_alias = r->skip_conditionals = false;
    r->ctx.log.action = NULL;
    return http_count_redirect(r, doing, where);
}

void http_redirect(struct http_request *r, struct str uri, struct str args)
{
    if (!begin_redirect(r, "internally redirecting to", uri))
        return;
    r->uri = uri;
    r->args = args;
    r->uri_is_original = r->location_is_stale = false;
    context_set_scope(&r->ctx, r->ctx.server);
    http_run_phases(r, PHASE_SERVER_REWRITE);
}

void http_redirect_named(struct http_request *r, struct str name)
{
    const struct scope *location = http_find_named_location(r->ctx.server, name);

    if (!begin_redirect(r, "redirect to named location", name))
        return;
    if (location && r->uri.len) {
        http_run_location(r, location);
        return;
    }
    log_error(&r->ctx.log, LEVEL_ERROR, 0, "%s named location \"%.*s\"",
              location ? "empty URI in redirect to" : "could not find", STR_ARG(name));
    http_fail(r, 500);
}

void http_become_get(struct http_request *r)
{
    if (r->in.method == METHOD_HEAD)
        return;
    http_request_line(r);
    r->in.method = METHOD_GET;
    r->in.method_name = STR("GET");
}
