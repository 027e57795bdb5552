/* add_header and add_trailer: the filter that adds configured fields to a response. */
#include "core/date.h"
#include "http/modules/headers/expires.h"
#include "http/output.h"

enum inheritance { INHERIT_ON, INHERIT_OFF, INHERIT_MERGE };

struct added_field {
    struct str name;
    enum field_id id;
    const struct template *value;
    bool always;
};

typedef ARRAY(struct added_field) added_array;

struct http_headers_conf {
    added_array headers, trailers;
    unsigned header_inheritance, trailer_inheritance;
    struct expiry expiry;
};

MODULE_CONF(http_headers, struct http_headers_conf)

static bool is_success(unsigned status)
{
    return status == 200 || status == 201 || status == 204 || status == 206 || (status >= 301 && status <= 304) ||
           status == 307 || status == 308;
}

static bool applies(const struct added_field *field, const struct http_request *r)
{
    return field->always || is_success(r->out.status);
}

static void append(struct fields *fields, struct pool *pool, const struct added_field *field, struct str value)
{
    if (value.len)
        fields_push(fields, pool, (struct field){field->name, escaped(pool, value, ESCAPE_FIELD), field->id});
}

/* A validator replaces the response's own, and an empty one removes it. */
static void add_header(struct http_request *r, const struct added_field *field)
{
    struct str value = template_eval(field->value, &r->ctx);
    if (field->id == FIELD_ETAG || field->id == FIELD_LAST_MODIFIED)
        fields_remove(&r->out.fields, field->id);
    if (field->id == FIELD_LAST_MODIFIED)
        r->last_modified = value.len ? date_parse(value) : -1;
    append(&r->out.fields, r->ctx.pool, field, value);
}

static bool add_trailers_at_end(struct http_stage *stage, struct chain *in, bool last, struct chain *out)
{
    struct http_request *r = stage->request;
    chain_move_all(out, in);
    if (!last)
        return true;
    ARRAY_FOR(field, &http_headers_conf(r->ctx.scope)->trailers) {
        if (applies(field, r))
            append(&r->trailers, r->ctx.pool, field, template_eval(field->value, &r->ctx));
    }
    return true;
}

static void expect_trailers(struct http_request *r, const added_array *trailers)
{
    ARRAY_FOR(field, trailers) {
        if (!applies(field, r))
            continue;
        struct http_stage *stage = POOL_NEW(r->ctx.pool, struct http_stage);
        stage->run = add_trailers_at_end;
        stage->takes_files = true;
        http_add_stage(r, stage);
        r->expect_trailers = true;
        return;
    }
}

static int filter(struct http_request *r)
{
    if (r != r->main)
        return 0;

    const struct http_headers_conf *conf = http_headers_conf(r->ctx.scope);
    if (conf->expiry.kind != EXPIRY_OFF && is_success(r->out.status))
        expiry_apply(&conf->expiry, r);
    ARRAY_FOR(field, &conf->headers) {
        if (applies(field, r))
            add_header(r, field);
    }
    expect_trailers(r, &conf->trailers);
    return 0;
}

static bool set_field(struct conf *cf, void *list)
{
    struct added_field field = {cf->args[0], field_id_of(cf->args[0]), template_compile(cf, cf->args[1]),
                                cf->count == 3};
    if (!field_name_is_valid(field.name))
        return conf_error(cf, "invalid header name \"%s\"", field.name.ptr);
    if (field.always && !str_is(cf->args[2], "always"))
        return conf_invalid(cf, cf->args[2]);

    if (field.id == FIELD_CONTENT_LENGTH || field.id == FIELD_TRANSFER_ENCODING)
        conf_warn(cf, "\"%s\" is not added: it always follows from the body that is sent", field.name.ptr);
    else
        *ARRAY_PUSH(cf->pool, (added_array *)list) = field;
    return field.value != NULL;
}

/* `list` is this block's own if it has the directive, and otherwise its parent's. */
static added_array inherit(struct conf *cf, const char *directive, unsigned how, added_array list, added_array outer)
{
    if (!conf_given(cf->scope, directive))
        return how == INHERIT_OFF ? (added_array){0} : list;
    if (how == INHERIT_MERGE) {
        ARRAY_FOR(field, &outer) {
            *ARRAY_PUSH(cf->pool, &list) = *field;
        }
    }
    return list;
}

static void apply_inheritance(struct conf *cf)
{
    const struct http_headers_conf *seen = http_headers_conf(cf->scope);
    if (!cf->scope->parent || (seen->header_inheritance == INHERIT_ON && seen->trailer_inheritance == INHERIT_ON))
        return;
    const struct http_headers_conf *outer = http_headers_conf(cf->scope->parent);
    struct http_headers_conf *conf = conf_edit(cf, cf->scope, http_headers_slot);
    conf->headers = inherit(cf, "add_header", conf->header_inheritance, conf->headers, outer->headers);
    conf->trailers = inherit(cf, "add_trailer", conf->trailer_inheritance, conf->trailers, outer->trailers);
}

static const struct conf_name inheritances[] = {
    {"on", INHERIT_ON}, {"off", INHERIT_OFF}, {"merge", INHERIT_MERGE}, {0}};

#define LEVELS (IN_HTTP_ANY | IN_LOCATION_IF)
#define FIELD_LIST(list)                                                                                               \
    CONF_CUSTOM(struct http_headers_conf, list, set_field, 2, 3, "name value [always]", CONF_REPEAT)

static const struct directive directives[] = {
    {"add_header", LEVELS, FIELD_LIST(headers), NULL,
     "Add a field to successful responses and redirects, or with \"always\" to all. An empty value adds nothing."},
    {"add_trailer", LEVELS, FIELD_LIST(trailers), NULL, "Add a field after the body, under the rules of add_header."},
    {"add_header_inherit", LEVELS, CONF_ENUM(struct http_headers_conf, header_inheritance, inheritances), "on",
     "When the enclosing block's add_header directives apply: if this block has none, never, or as well."},
    {"add_trailer_inherit", LEVELS, CONF_ENUM(struct http_headers_conf, trailer_inheritance, inheritances), "on",
     "The same for add_trailer."},
    {"expires", LEVELS,
     CONF_CUSTOM(struct http_headers_conf, expiry, expiry_set, 1, 2, "[modified] time | @time | epoch | max | off", 0),
     "off", "Set Expires and Cache-Control on successful responses and redirects."},
    {0},
};

static const struct http_hooks hooks = {.filter = filter};

const struct module http_headers_module = {
    .name = "http_headers",
    .directives = directives,
    .conf_size = sizeof(struct http_headers_conf),
    .finish_scope = apply_inheritance,
    .http = &hooks,
};
