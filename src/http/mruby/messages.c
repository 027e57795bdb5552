/* Nghttpx::Request and Nghttpx::Response. */
#include "http/mruby/call.h"
#include "http/output.h"
#include "http/proxy/fetch.h"
#include "http/pseudo.h"
#include "http/target.h"
#include "http/transport.h"
#include "http/uri.h"

#include <mruby/array.h>
#include <mruby/hash.h>

static struct http_request *request_of(mrb_state *mrb, mrb_value self)
{
    return call_of(mrb, self)->r;
}

static struct call *call_to_edit_request(mrb_state *mrb, mrb_value self)
{
    struct call *call = call_of(mrb, self);

    if (call->hook != HOOK_REQUEST)
        mrb_raise(mrb, E_RUNTIME_ERROR, "the request can be changed only in on_req");
    return call;
}

static mrb_value request_major(mrb_state *mrb, mrb_value self)
{
    return mrb_fixnum_value(request_of(mrb, self)->in.version / 10);
}

static mrb_value request_minor(mrb_state *mrb, mrb_value self)
{
    return mrb_fixnum_value(request_of(mrb, self)->in.version % 10);
}

static mrb_value get_method(mrb_state *mrb, mrb_value self)
{
    return string_from(mrb, request_of(mrb, self)->in.method_name);
}

void messages_set_method(struct call *call, struct request_head *head, mrb_value name)
{
    mrb_state *mrb = call->interpreter->mrb;
    struct str text = string_of(mrb, name);
    enum http_method method = http_method_of(text);

    if (!field_name_is_valid(text))
        mrb_raisef(mrb, E_ARGUMENT_ERROR, "invalid method %!v", name);
    if ((method == METHOD_CONNECT) != (head->method == METHOD_CONNECT))
        mrb_raise(mrb, E_ARGUMENT_ERROR, "a method cannot be changed to or from CONNECT");
    head->method_name = call_keep(call, text);
    head->method = method;
}

static mrb_value set_method(mrb_state *mrb, mrb_value self)
{
    struct call *call = call_to_edit_request(mrb, self);

    http_request_line(call->r); /* the log shows what the client sent */
    messages_set_method(call, &call->r->in, mrb_get_arg1(mrb));
    return self;
}

static mrb_value get_authority(mrb_state *mrb, mrb_value self)
{
    return string_from(mrb, http_authority(request_of(mrb, self)));
}

static void change_authority(struct call *call, mrb_value value)
{
    mrb_state *mrb = call->interpreter->mrb;
    struct http_request *r = call->r;
    struct str authority = call_keep(call, string_of(mrb, value)), host, port;

    if (!uri_parse_host(r->ctx.pool, authority, &host, &port))
        mrb_raisef(mrb, E_ARGUMENT_ERROR, "invalid authority %!v", value);
    http_request_line(r);
    r->host = host;
    r->port = port;
    if (r->in.authority.len)
        r->in.authority = authority;
    fields_set(&r->in.fields, r->ctx.pool, FIELD_HOST, authority);
}

static mrb_value set_authority(mrb_state *mrb, mrb_value self)
{
    change_authority(call_to_edit_request(mrb, self), mrb_get_arg1(mrb));
    return self;
}

static mrb_value get_scheme(mrb_state *mrb, mrb_value self)
{
    const struct http_request *r = request_of(mrb, self);

    return string_from(mrb, r->in.method == METHOD_CONNECT ? STR("") : http_scheme(r));
}

static mrb_value set_scheme(mrb_state *mrb, mrb_value self)
{
    struct call *call = call_to_edit_request(mrb, self);
    struct str scheme = string_of(mrb, mrb_get_arg1(mrb));

    if (!field_name_is_valid(scheme) || !char_is_alpha(scheme.ptr[0]))
        mrb_raisef(mrb, E_ARGUMENT_ERROR, "invalid scheme %!v", mrb_get_arg1(mrb));
    call->r->in.scheme = call_keep(call, scheme);
    return self;
}

static mrb_value get_path(mrb_state *mrb, mrb_value self)
{
    const struct http_request *r = request_of(mrb, self);

    return string_from(mrb, r->in.method == METHOD_CONNECT ? STR("") : http_normal_target(r));
}

static mrb_value set_path(mrb_state *mrb, mrb_value self)
{
    struct call *call = call_to_edit_request(mrb, self);
    struct http_request *r = call->r;
    struct str target = call_keep(call, string_of(mrb, mrb_get_arg1(mrb)));
    struct uri_parts parts;

    if (r->in.method == METHOD_CONNECT)
        return self; /* it has none */
    if (!pseudo_value_is_valid(target) || !uri_parse(r->ctx.pool, target, false, &parts))
        mrb_raisef(mrb, E_ARGUMENT_ERROR, "invalid path %!v", mrb_get_arg1(mrb));
    http_request_line(r);
    if (http_request_target(r, escaped(r->ctx.pool, target, ESCAPE_TARGET)))
        mrb_raisef(mrb, E_ARGUMENT_ERROR, "invalid path %!v", mrb_get_arg1(mrb));
    r->location_is_stale = r->phase >= PHASE_REWRITE;
    return self;
}

static mrb_value request_headers(mrb_state *mrb, mrb_value self)
{
    struct call *call = call_of(mrb, self);

    return headers_to_hash(call, &call->r->in.fields);
}

static mrb_value put_request_header(mrb_state *mrb, mrb_value self, bool replaces)
{
    struct call *call = call_to_edit_request(mrb, self);
    mrb_value name, values;

    mrb_get_args(mrb, "So", &name, &values);
    if (str_ieq(string_of(mrb, name), STR("host")))
        change_authority(call, mrb_array_p(values) ? mrb_ary_entry(values, 0) : values);
    else
        headers_put(call, &call->r->in.fields, name, values, replaces);
    return mrb_nil_value();
}

static mrb_value add_request_header(mrb_state *mrb, mrb_value self)
{
    return put_request_header(mrb, self, false);
}

static mrb_value set_request_header(mrb_state *mrb, mrb_value self)
{
    return put_request_header(mrb, self, true);
}

static mrb_value clear_request_headers(mrb_state *mrb, mrb_value self)
{
    headers_clear(&call_to_edit_request(mrb, self)->r->in.fields, FIELD_BIT(FIELD_HOST) | FIELD_BIT(FIELD_EARLY_DATA));
    return mrb_nil_value();
}

/* The target that a reference stands for; absent if that is on another origin, for which a client takes no push. */
static struct str resolve_reference(const struct http_request *r, struct str reference)
{
    struct pool *pool = r->ctx.pool;
    struct str origin = pool_printf(pool, "%.*s://%.*s/", STR_ARG(http_scheme(r)), STR_ARG(http_authority(r)));
    struct str base = http_normal_target(r), first = reference;

    if (str_starts(reference, STR("//")))
        reference = pool_printf(pool, "%.*s:%.*s", STR_ARG(http_scheme(r)), STR_ARG(reference));
    if (str_istarts(reference, origin))
        return target_normalise(pool, str_drop(reference, origin.len - 1));
    first = str_cut(&first, '?');
    if (str_starts(first, STR("//")) || str_find_char(str_cut(&first, '/'), ':') >= 0)
        return STR_NULL;
    base = str_cut(&base, '?');
    if (!str_starts(reference, STR("?")))
        base = str_take(base, str_starts(reference, STR("/")) ? 0 : (size_t)str_rfind_char(base, '/') + 1);
    return target_normalise(pool, pool_join(pool, base, reference));
}

static mrb_value push(mrb_state *mrb, mrb_value self)
{
    struct call *call = call_of(mrb, self);
    struct http_request *r = call->r;
    struct str reference = call_keep(call, string_of(mrb, mrb_get_arg1(mrb)));
    struct str target = r->transport->push ? resolve_reference(r, reference) : STR_NULL;

    if (target.ptr)
        r->transport->push(r, target);
    return mrb_nil_value();
}

static enum http_version response_version(mrb_state *mrb, mrb_value self)
{
    const struct fetch *f = request_of(mrb, self)->fetch;

    return f ? fetch_response_version(f) : HTTP_11;
}

static mrb_value response_major(mrb_state *mrb, mrb_value self)
{
    return mrb_fixnum_value(response_version(mrb, self) / 10);
}

static mrb_value response_minor(mrb_state *mrb, mrb_value self)
{
    return mrb_fixnum_value(response_version(mrb, self) % 10);
}

static unsigned checked_status(mrb_state *mrb, mrb_int status, mrb_int least, mrb_int most)
{
    if (status < least || status > most)
        mrb_raisef(mrb, E_ARGUMENT_ERROR, "status %i is not from %i to %i", status, least, most);
    return (unsigned)status;
}

static mrb_value get_status(mrb_state *mrb, mrb_value self)
{
    return mrb_fixnum_value(call_of(mrb, self)->status);
}

static mrb_value set_status(mrb_state *mrb, mrb_value self)
{
    mrb_int status;

    mrb_get_args(mrb, "i", &status);
    call_of(mrb, self)->status = checked_status(mrb, status, 200, 999);
    return self;
}

static mrb_value response_headers(mrb_state *mrb, mrb_value self)
{
    struct call *call = call_of(mrb, self);
    const struct response_head *out = &call->r->out;
    mrb_value hash = headers_to_hash(call, &out->fields);

    if (out->content_length >= 0) {
        mrb_value length = mrb_obj_as_string(mrb, mrb_int_value(mrb, out->content_length));

        mrb_hash_set(mrb, hash, mrb_str_new_lit(mrb, "content-length"), mrb_ary_new_from_values(mrb, 1, &length));
    }
    return hash;
}

static mrb_value put_response_header(mrb_state *mrb, mrb_value self, bool replaces)
{
    struct call *call = call_of(mrb, self);
    mrb_value name, values;

    mrb_get_args(mrb, "So", &name, &values);
    headers_put(call, &call->r->out.fields, name, values, replaces);
    return mrb_nil_value();
}

static mrb_value add_response_header(mrb_state *mrb, mrb_value self)
{
    return put_response_header(mrb, self, false);
}

static mrb_value set_response_header(mrb_state *mrb, mrb_value self)
{
    return put_response_header(mrb, self, true);
}

static mrb_value clear_response_headers(mrb_state *mrb, mrb_value self)
{
    headers_clear(&request_of(mrb, self)->out.fields, 0);
    return mrb_nil_value();
}

static struct call *call_to_answer(mrb_state *mrb, mrb_value self)
{
    struct call *call = call_of(mrb, self);

    if (call->answer.ptr)
        mrb_raise(mrb, E_RUNTIME_ERROR, "the response has already been returned");
    return call;
}

static mrb_value give_answer(mrb_state *mrb, mrb_value self)
{
    struct call *call = call_to_answer(mrb, self);
    mrb_value body = mrb_nil_value();

    mrb_get_args(mrb, "|S!", &body);
    call->answer = mrb_nil_p(body) ? STR("") : call_keep(call, string_of(mrb, body));
    return self;
}

static mrb_value send_info(mrb_state *mrb, mrb_value self)
{
    struct call *call = call_to_answer(mrb, self);
    struct fields fields = {0};
    mrb_int status;
    mrb_value headers;

    mrb_get_args(mrb, "iH", &status, &headers);
    if (checked_status(mrb, status, 100, 199) == 101)
        mrb_raise(mrb, E_ARGUMENT_ERROR, "status 101 is not informational");
    call_keep(call, http_reason((unsigned)status)); /* the head is queued, so it counts even without fields */
    headers_put_all(call, &fields, headers);
    http_send_interim(call->r, (unsigned)status, &fields);
    return self;
}

void messages_define_methods(const struct interpreter *interpreter)
{
    static const struct method of_request[] = {
        {"http_version_major", request_major},
        {"http_version_minor", request_minor},
        {"method", get_method},
        {"method=", set_method, 1},
        {"authority", get_authority},
        {"authority=", set_authority, 1},
        {"scheme", get_scheme},
        {"scheme=", set_scheme, 1},
        {"path", get_path},
        {"path=", set_path, 1},
        {"headers", request_headers},
        {"add_header", add_request_header, 2},
        {"set_header", set_request_header, 2},
        {"clear_headers", clear_request_headers},
        {"push", push, 1},
        {0},
    };
    static const struct method of_response[] = {
        {"http_version_major", response_major},
        {"http_version_minor", response_minor},
        {"status", get_status},
        {"status=", set_status, 1},
        {"headers", response_headers},
        {"add_header", add_response_header, 2},
        {"set_header", set_response_header, 2},
        {"clear_headers", clear_response_headers},
        {"return", give_answer, 1},
        {"send_info", send_info, 2},
        {0},
    };

    define_methods(interpreter, OBJECT_REQUEST, of_request);
    define_methods(interpreter, OBJECT_RESPONSE, of_response);
}
