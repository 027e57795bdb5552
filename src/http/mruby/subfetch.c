/* The two halves of env.fetch, between which the script's fiber waits for a subrequest. */
#include "http/mruby/call.h"
#include "http/pseudo.h"
#include "http/subrequest.h"
#include "http/uri.h"

#include <mruby/array.h>

#define LEAST_ROOM ((size_t)1024 * 1024)

struct subfetch {
    struct http_subrequest sub;
    struct call *call;
    struct chain body;
    const char *problem;
};

static void on_progress(struct http_subrequest *sub)
{
    struct subfetch *fetch = CONTAINER_OF(sub, struct subfetch, sub);
    struct chain more = {0};

    http_subrequest_take(sub, &more);
    if (fetch->body.len + more.len > MAX(http_settings(sub->request)->subrequest_output_buffer_size, LEAST_ROOM))
        fetch->problem = "its response is too large (see subrequest_output_buffer_size)";
    else if (!chain_load(&fetch->body, &more, more.len) || sub->failed)
        fetch->problem = fetch->problem ? fetch->problem : "its response was cut short";
    chain_clear(&more);
    if (fetch->problem)
        http_abort(sub->request, 500);
    if (sub->done && fetch->call->fetch == fetch)
        call_resume(fetch->call);
}

/* The client's fields, without those that are about its own body or would narrow or encode the answer. */
static struct request_head plain_head(const struct call *call)
{
    const uint64_t left_out = FIELDS_HOP_BY_HOP | FIELD_BIT(FIELD_CONTENT_LENGTH) | FIELD_BIT(FIELD_CONTENT_TYPE) |
                              FIELD_BIT(FIELD_CONTENT_ENCODING) | FIELD_BIT(FIELD_EXPECT) | FIELD_BIT(FIELD_RANGE) |
                              FIELD_BIT(FIELD_ACCEPT_ENCODING);
    struct request_head head = {.method = METHOD_GET};

    ARRAY_FOR(field, &call->r->in.fields)
        if (!(FIELD_BIT(field->id) & left_out) && !str_istarts(field->name, STR("If-")))
            fields_push(&head.fields, call->r->ctx.pool, *field);
    return head;
}

static mrb_value start_fetch(mrb_state *mrb, mrb_value self)
{
    struct call *call = call_of(mrb, self);
    struct pool *pool = call->r->ctx.pool;
    mrb_value uri, method, headers, body;
    struct uri_parts parts;

    mrb_get_args(mrb, "SSH!S!", &uri, &method, &headers, &body);
    if (!call->interpreter->needs_fibers)
        mrb_raise(mrb, E_RUNTIME_ERROR, "fetch must be called by its name");
    if (mrb->c->fib != mrb_ptr(call->objects[OBJECT_FIBER]))
        mrb_raise(mrb, E_RUNTIME_ERROR, "fetch cannot wait inside a Fiber or Enumerator");
    if (call->r->is_tunnel)
        mrb_raise(mrb, E_RUNTIME_ERROR, "fetch cannot hold up the opening of a tunnel");
    struct str target = call_keep(call, string_of(mrb, uri));

    if (!pseudo_value_is_valid(target) || !uri_parse(pool, target, true, &parts))
        mrb_raisef(mrb, E_ARGUMENT_ERROR, "fetch takes a path of this server, not %!v", uri);
    struct request_head head = plain_head(call);
    struct str content = mrb_nil_p(body) ? STR_NULL : call_keep(call, string_of(mrb, body));

    messages_set_method(call, &head, method);
    if (!mrb_nil_p(headers))
        headers_put_all(call, &head.fields, headers);

    struct subfetch *fetch = POOL_NEW(pool, struct subfetch);

    fetch->call = call;
    fetch->sub.notify = on_progress;
    chain_clear_with(&fetch->body, pool);
    struct http_request *r = http_subrequest(call->r, &fetch->sub, parts.path, parts.args, 0);

    if (!r)
        mrb_raise(mrb, E_RUNTIME_ERROR, "fetch failed: too many subrequests");
    r->in.method = head.method;
    r->in.method_name = head.method_name;
    r->in.fields = head.fields;
    r->in.target = escaped(pool, target, ESCAPE_TARGET);
    r->uri_is_original = true;
    http_give_body(r, content);
    if (!content.ptr && r->in.method & (METHOD_GET | METHOD_HEAD)) {
        r->in.content_length = LENGTH_UNKNOWN;
        fields_remove(&r->in.fields, FIELD_CONTENT_LENGTH);
    }
    call->fetch = fetch;
    return mrb_nil_value();
}

static mrb_value fetched(mrb_state *mrb, mrb_value self)
{
    struct call *call = call_of(mrb, self);
    struct subfetch *fetch = call->fetch;

    call->fetch = NULL;
    if (!fetch || !fetch->sub.done || fetch->problem)
        mrb_raisef(mrb, E_RUNTIME_ERROR, "fetch failed: %s", fetch && fetch->problem ? fetch->problem : "no response");
    const struct response_head *head = &fetch->sub.request->out;
    const mrb_value parts[] = {mrb_fixnum_value(head->status), headers_to_hash(call, &head->fields),
                               mrb_str_new_capa(mrb, fetch->body.len)};

    CHAIN_FOR(span, &fetch->body)
        mrb_str_cat(mrb, parts[2], span->ptr, span->len);
    chain_clear(&fetch->body);
    return mrb_ary_new_from_values(mrb, COUNT_OF(parts), parts);
}

void subfetch_define_methods(const struct interpreter *interpreter)
{
    static const struct method methods[] = {{"__start_fetch", start_fetch, 4}, {"__fetched", fetched}, {0}};

    define_methods(interpreter, OBJECT_ENV, methods);
}
