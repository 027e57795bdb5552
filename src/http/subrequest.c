/* Requests that weir makes to itself, and the transport that gathers their output. */
#include "http/subrequest.h"
#include "event/process.h"
#include "http/core.h"
#include "http/internal.h"
#include "http/output.h"
#include "http/phases.h"

#include <errno.h>

#define MOST_DEPTH 50
#define MOST_SUBREQUESTS 65535
/* They share their main request's pool, and each copies a head whose size the client chooses. A cached slice with an
 * ordinary head takes some 10 KB. The first few are free, since the pool may be large for other reasons. */
#define BASE_MEMORY ((size_t)64 * 1024 * 1024)
#define MEMORY_EACH ((size_t)16 * 1024)
#define FREE_SUBREQUESTS 100

static _Thread_local int64_t unattended;

/* No client waits for these, so nothing else bounds their number. A clone updates a cache entry, which has one. */
static bool is_unattended(unsigned flags)
{
    return flags & SUBREQUEST_BACKGROUND && !(flags & SUBREQUEST_CLONE);
}

static void deliver_notice(struct defer *defer)
{
    struct http_subrequest *sub = CONTAINER_OF(defer, struct http_subrequest, start);
    struct http_request *r = sub->request;

    if (!r->parent || !r->parent->ended)
        sub->notify(sub);
    http_release(r);
}

/* Notices come from the top of the stack, so that the owner may do anything. */
static void notify(struct http_subrequest *sub)
{
    if (!sub->notify || link_is_listed(&sub->start.link))
        return;
    sub->start.run = deliver_notice;
    http_hold(sub->request);
    loop_defer(&sub->start);
}

static void take_head(struct http_request *r)
{
    r->header_only |= (r->sub->flags & SUBREQUEST_HEAD_ONLY) != 0;
    notify(r->sub);
}

static void take_body(struct http_request *r, struct chain *body, bool last)
{
    struct http_subrequest *sub = r->sub;

    if (r->is_background || sub->failed) {
        chain_clear(body);
        return;
    }
    if (!(sub->flags & SUBREQUEST_COLLECT)) {
        chain_move_all(&sub->output, body);
        notify(sub);
        return;
    }
    if (sub->output.len + body->len > http_settings(r)->subrequest_output_buffer_size) {
        log_error(&r->ctx.log, LEVEL_ERROR, 0, "too big subrequest response (subrequest_output_buffer_size)");
        sub->failed = true;
    } else if (!chain_load(&sub->output, body, body->len)) {
        log_error(&r->ctx.log, LEVEL_CRIT, errno, "reading a subrequest's response from its file failed");
        sub->failed = true;
    }
    chain_clear(body);
    if (sub->failed)
        http_abort(r, 500);
}

static size_t backlog(const struct http_request *r)
{
    return r->output_ended || r->sub->flags & SUBREQUEST_COLLECT ? 0 : r->sub->output.len;
}

static void release(struct http_request *r)
{
    struct http_subrequest *sub = r->sub;

    if (sub->start.run != deliver_notice)
        defer_cancel(&sub->start);
    unattended -= is_unattended(sub->flags);
    sub->done = true;
    sub->failed |= !r->completed;
    notify(sub);
}

static void attach(struct http_request *r, struct http_subrequest *sub)
{
    static const struct http_transport transport = {
        http_ignore_interim, take_head, take_body, backlog, http_ignore_want, release, .ends_when_empty = true,
    };

    sub->request = r;
    r->sub = sub;
    r->transport = &transport;
}

void http_subrequest_take(struct http_subrequest *sub, struct chain *to)
{
    if (!sub->output.len)
        return;
    chain_move_all(to, &sub->output);
    http_wake(sub->request);
}

static void start(struct defer *defer)
{
    const struct http_subrequest *sub = CONTAINER_OF(defer, struct http_subrequest, start);

    http_run_phases(sub->request, sub->flags & SUBREQUEST_CLONE ? PHASE_CONTENT : PHASE_SERVER_REWRITE);
}

static void inherit_head(struct http_request *r, const struct http_request *parent, unsigned flags)
{
    bool keeps_method = flags & (SUBREQUEST_WITH_BODY | SUBREQUEST_CLONE);

    r->in = parent->in;
    r->in.fields.capacity = r->in.fields.count;
    r->in.fields.items = POOL_ARRAY(r->ctx.pool, struct field, r->in.fields.count);
    for (size_t i = 0; i < r->in.fields.count; i++)
        r->in.fields.items[i] = parent->in.fields.items[i];
    if (!keeps_method) {
        r->in.method = METHOD_GET;
        r->in.method_name = STR("GET");
    }
    if (parent->body->is_whole && (keeps_method || !(flags & (SUBREQUEST_HEAD_ONLY | SUBREQUEST_BACKGROUND)))) {
        r->body = parent->body;
    } else {
        r->body->ended = r->body->is_whole = true;
        r->in.has_body = false;
        r->in.content_length = LENGTH_UNKNOWN;
    }
    r->host = parent->host;
    r->port = parent->port;
    r->binding = parent->binding;
    r->early_data = parent->early_data;
}

static void inherit_location(struct http_request *r, const struct http_request *parent)
{
    context_set_scope(&r->ctx, parent->ctx.scope);
    r->location = parent->location;
    r->ctx.captures = parent->ctx.captures;
    r->uri_is_original = parent->uri_is_original;
    r->uri_was_escaped = parent->uri_was_escaped;
    r->location_is_stale = parent->location_is_stale;
    r->uri_replaces_alias = parent->uri_replaces_alias;
}

/* What stands in the way of one more, or NULL. */
static const char *obstacle(const struct http_request *parent, unsigned flags)
{
    unsigned count = parent->main->subrequests;

    if (parent->depth >= MOST_DEPTH || count >= MOST_SUBREQUESTS)
        return "subrequests cycle";
    if (count >= FREE_SUBREQUESTS && pool_growth(parent->ctx.pool) > BASE_MEMORY + count * MEMORY_EACH)
        return "subrequests take too much memory";
    if (is_unattended(flags) && unattended >= events_conf(parent->ctx.cycle->root)->connections)
        return "too many background subrequests (worker_connections)";
    return NULL;
}

struct http_request *http_subrequest(struct http_request *parent, struct http_subrequest *sub, struct str uri,
                                     struct str args, unsigned flags)
{
    const struct context *from = &parent->ctx;

    if (parent->ended && !(flags & SUBREQUEST_BACKGROUND))
        return NULL;
    const char *problem = obstacle(parent, flags);
    if (problem) {
        log_error(&from->log, LEVEL_ERROR, 0, "%s while processing \"%.*s\"", problem, STR_ARG(uri));
        return NULL;
    }
    parent->main->subrequests++;
    unattended += is_unattended(flags);
    struct http_request *r = POOL_NEW(from->pool, struct http_request);

    r->ctx = (struct context){.pool = from->pool,
                              .cycle = from->cycle,
                              .server = from->server,
                              .main = from->main,
                              .client = from->client,
                              .remote = from->remote,
                              .realm = from->realm,
                              .started = clock_now(),
                              .log.connection = from->log.connection};
    context_set_scope(&r->ctx, from->server);
    r->main = parent->main;
    r->parent = parent;
    r->depth = parent->depth + 1;
    http_request_init(r);
    inherit_head(r, parent, flags);
    if (flags & SUBREQUEST_CLONE)
        inherit_location(r, parent);
    r->uri = uri;
    r->args = args;
    r->internal = true;
    r->is_background = flags & SUBREQUEST_BACKGROUND;

    attach(r, sub);
    sub->flags = flags;
    sub->start.run = start;
    chain_clear_with(&sub->output, from->pool);
    list_append(r->is_background ? &r->main->children : &parent->children, &sub->sibling);
    loop_defer(&sub->start);
    return r;
}

void http_give_body(struct http_request *r, struct str body)
{
    if (r->parent) {
        r->body = POOL_NEW(r->ctx.pool, struct http_body);
        chain_clear_with(&r->body->whole, r->ctx.pool);
    }
    chain_copy(&r->body->whole, body);
    r->body->ended = r->body->is_whole = true;
    r->in.has_body = body.len > 0;
    r->in.content_length = (int64_t)body.len;
    fields_remove(&r->in.fields, FIELD_TRANSFER_ENCODING);
    fields_set(&r->in.fields, r->ctx.pool, FIELD_CONTENT_LENGTH, pool_number(r->ctx.pool, body.len));
}

struct http_request *http_request_detached(const struct scope *scope, struct str target, struct http_subrequest *sub)
{
    struct client *client = client_create();
    const struct scope *server = scope;

    while (server->level != IN_SERVER && server->parent)
        server = server->parent;
    struct http_request *r = http_request_open(cycle_current, client, server);

    client_release(client);
    r->location = scope;
    context_set_scope(&r->ctx, scope);
    r->in.method = METHOD_GET;
    r->in.method_name = STR("GET");
    r->in.version = HTTP_11;
    r->body->ended = r->body->is_whole = true;
    r->is_background = !sub;
    if (sub)
        attach(r, sub);
    if (http_request_target(r, pool_str(r->ctx.pool, target)))
        r->uri = r->in.target = STR("/");
    return r;
}
