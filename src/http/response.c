/* The head of a response: through the filters, completed, and to the transport. */
#include "core/date.h"
#include "http/body.h"
#include "http/core.h"
#include "http/internal.h"
#include "http/output.h"
#include "http/phases.h"

void http_set_location(struct http_request *r, struct str location)
{
    fields_set(&r->out.fields, r->ctx.pool, FIELD_LOCATION, location);
    r->absolute_location = true;
}

void http_set_last_modified(struct http_request *r, time_t time)
{
    struct text text = TEXT_IN(r->ctx.pool);

    r->last_modified = time;
    fields_remove(&r->out.fields, FIELD_LAST_MODIFIED);
    if (time < 0)
        return;
    text_date(&text, time, DATE_HTTP);
    fields_add(&r->out.fields, r->ctx.pool, FIELD_LAST_MODIFIED, text_str(&text));
}

void http_body_will_change(struct http_request *r, bool keep_validators)
{
    struct fields *fields = &r->out.fields;
    struct str etag = fields_get(fields, FIELD_ETAG);

    r->out.content_length = LENGTH_UNKNOWN;
    r->allow_ranges = false;
    fields_remove(fields, FIELD_ACCEPT_RANGES);
    if (!keep_validators)
        http_set_last_modified(r, -1);
    if (keep_validators && str_starts(etag, STR("\"")))
        fields_set(fields, r->ctx.pool, FIELD_ETAG, pool_join(r->ctx.pool, STR("W/"), etag));
    else if (!keep_validators || !str_starts(etag, STR("W/")))
        fields_remove(fields, FIELD_ETAG);
}

static void make_location_absolute(struct http_request *r)
{
    const struct http_core_conf *conf = http_settings(r);
    struct str path = fields_get(&r->out.fields, FIELD_LOCATION);
    struct text text = TEXT_IN(r->ctx.pool);

    if (!conf->absolute_redirect || !str_starts(path, STR("/")))
        return;
    const struct addr *local = client_local(r->ctx.client);
    struct str host = conf->server_name_in_redirect ? server_conf(r->ctx.server)->name : r->host;
    uint16_t port = addr_port(local);

    text_add(&text, http_is_secure(r) ? STR("https://") : STR("http://"));
    if (host.len)
        text_add(&text, host);
    else
        text_printf(&text, local->any.sa_family == AF_INET6 ? "[%s]" : "%s", addr_str(r->ctx.pool, local, false).ptr);
    if (conf->port_in_redirect && port && port != (http_is_secure(r) ? 443 : 80))
        text_printf(&text, ":%u", port);
    text_add(&text, path);
    fields_set(&r->out.fields, r->ctx.pool, FIELD_LOCATION, text_str(&text));
}

static void add_first(struct http_request *r, struct field field)
{
    struct fields *fields = &r->out.fields;

    fields_push(fields, r->ctx.pool, field);
    memmove(fields->items + 1, fields->items, (fields->count - 1) * sizeof field);
    fields->items[0] = field;
}

/* Content-Type comes before the fields that handlers and filters add, as in nginx. */
static void move_type_first(struct fields *fields)
{
    size_t place = 0;

    if (!fields_has(fields, FIELD_CONTENT_TYPE))
        return;
    while (fields->items[place].id != FIELD_CONTENT_TYPE)
        place++;
    struct field type = fields->items[place];

    for (; place && fields->items[place - 1].id != FIELD_DATE && fields->items[place - 1].id != FIELD_SERVER; place--)
        fields->items[place] = fields->items[place - 1];
    fields->items[place] = type;
}

static void complete_head(struct http_request *r)
{
    struct fields *fields = &r->out.fields;

    fields_remove(fields, FIELD_CONTENT_LENGTH);
    fields_remove(fields, FIELD_TRANSFER_ENCODING);
    move_type_first(fields);
    if (r->absolute_location)
        make_location_absolute(r);
    uint64_t given = fields->present | r->left_to_backend;

    if (!(given & FIELD_BIT(FIELD_DATE)))
        add_first(r, (struct field){STR("Date"), pool_str(r->ctx.pool, date_now(DATE_HTTP)), FIELD_DATE});
    if (!(given & FIELD_BIT(FIELD_SERVER))) {
        const struct template *tokens = http_settings(r)->server_tokens;
        struct str name = template_eval(tokens, &r->ctx);

        if (name.len)
            add_first(r, (struct field){STR("Server"),
                                        tokens->is_constant ? name : escaped(r->ctx.pool, name, ESCAPE_FIELD),
                                        FIELD_SERVER});
    }
}

/* A filter has answered instead. What the filters added goes, as they will see the new response too. */
static void replace_response(struct http_request *r, unsigned status)
{
    struct str range = fields_get(&r->out.fields, FIELD_CONTENT_RANGE);

    r->out.fields = (struct fields){0};
    r->forced_status = 0;
    if (range.ptr)
        fields_add(&r->out.fields, r->ctx.pool, FIELD_CONTENT_RANGE, range);
    http_fail(r, status);
}

static bool status_has_no_body(unsigned status)
{
    return status < 200 || status == 204 || status == 304;
}

bool http_send_head(struct http_request *r)
{
    struct response_head *out = &r->out;

    if (r->ended || r->head_sent)
        return false;
    if (r->forced_status && r->forced_status != out->status) {
        out->status = r->forced_status;
        out->reason = STR_NULL;
    }
    r->ctx.status = out->status;
    r->header_only |= r->in.method == METHOD_HEAD || (status_has_no_body(out->status) && !r->is_tunnel);
    if (out->status == 204)
        fields_remove(&out->fields, FIELD_CONTENT_TYPE);
    unsigned replacement = http_run_filters(r);
    if (replacement == HTTP_POSTPONE_HEAD)
        return !r->header_only;
    if (replacement)
        replace_response(r, replacement);
    if (replacement || r->ended || r->head_sent)
        return false;

    r->ctx.status = out->status;
    r->header_only |= status_has_no_body(out->status) && !r->is_tunnel;
    if (out->status < 200 || out->status == 204 || r->is_tunnel)
        out->content_length = LENGTH_UNKNOWN;

    if (!r->parent) {
        complete_head(r);
        if (!r->body->ended && !r->body->reader && !r->is_tunnel)
            http_discard_body(r);
        http_add_throttle(r);
    }
    r->head_sent = true;
    r->transport->send_head(r);
    r->body_left = r->header_only ? LENGTH_UNKNOWN : out->content_length;
    if (!r->header_only)
        return !r->ended;
    http_drop_stages(r);
    r->body_given = false;
    http_send_body(r, NULL, true);
    return false;
}

void http_resume_head(struct http_request *r)
{
    if (http_send_head(r))
        http_wake(r);
}

void http_send_interim(struct http_request *r, unsigned status, const struct fields *fields)
{
    static const struct fields none;

    if (!r->ended && !r->head_sent && r->in.version >= HTTP_11)
        r->transport->send_interim(r, status, fields ? fields : &none);
}

int http_reply(struct http_request *r, unsigned status, struct str type, struct str body)
{
    struct chain chain = {0};

    if (r->ended || r->head_sent)
        return STEP_TAKEN;
    r->out.status = status;
    r->out.content_length = (int64_t)body.len;
    if (type.len)
        fields_set(&r->out.fields, r->ctx.pool, FIELD_CONTENT_TYPE, type);
    else if (!type.ptr && !fields_has(&r->out.fields, FIELD_CONTENT_TYPE) && (type = http_type_of_uri(r)).len)
        fields_add(&r->out.fields, r->ctx.pool, FIELD_CONTENT_TYPE, type);
    if (http_send_head(r)) {
        chain_copy(&chain, body);
        http_send_body(r, &chain, true);
    }
    return STEP_TAKEN;
}

void http_replace_response(struct http_request *r, struct str body)
{
    http_request_interrupt(r);
    r->header_only = r->allow_ranges = r->expect_trailers = r->is_tunnel = false;
    r->skip_conditionals = true;
    http_reply(r, r->out.status, STR(""), body);
}
