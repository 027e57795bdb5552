/* *_set_header, and which of the client's fields a backend gets. */
#include "http/proxy/request_fields.h"

#define FRAMING (FIELD_BIT(FIELD_CONTENT_LENGTH) | FIELD_BIT(FIELD_TRANSFER_ENCODING))
#define NEVER_FROM_CLIENT                                                                                              \
    (FIELDS_HOP_BY_HOP | FIELD_BIT(FIELD_CONTENT_LENGTH) | FIELD_BIT(FIELD_HOST) | FIELD_BIT(FIELD_EXPECT) |           \
     FIELD_BIT(FIELD_HTTP2_SETTINGS))

struct set_field {
    struct str name;
    enum field_id id;
    const struct template *value;
};

struct set_fields {
    ARRAY(struct set_field) list;
    uint64_t ids; /* FIELD_BIT of each */
};

struct set_header_conf {
    struct set_fields fields;
};

MODULE_CONF_VARIANTS(http_set_header, struct set_header_conf)

static bool set_header(struct conf *cf, void *field)
{
    struct set_fields *fields = field;
    struct set_field added = {cf->args[0], field_id_of(cf->args[0]), template_compile(cf, cf->args[1])};

    if (!field_name_is_valid(added.name))
        return conf_error(cf, "invalid header name \"%.*s\"", STR_ARG(added.name));
    if (FIELD_BIT(added.id) & FRAMING) {
        if (cf->args[1].len && !str_starts(cf->args[1], STR("$")))
            conf_warn(cf, "\"%.*s\" is always set from the body that is sent", STR_ARG(added.name));
        return added.value != NULL;
    }
    *ARRAY_PUSH(cf->pool, &fields->list) = added;
    fields->ids |= FIELD_BIT(added.id);
    return added.value != NULL;
}

static bool is_replaced(const struct set_fields *fields, const struct field *field)
{
    if (!(fields->ids & FIELD_BIT(field->id)))
        return false;
    ARRAY_FOR(set, &fields->list)
        if (set->id == field->id && (set->id != FIELD_OTHER || str_ieq(set->name, field->name)))
            return true;
    return false;
}

void fetch_carry_hop_fields(struct fetch *f)
{
    const struct fields *in = &f->r->in.fields;
    struct pool *pool = f->r->ctx.pool;

    if (f->r->wants_upgrade && fields_has_token(in, FIELD_CONNECTION, STR("upgrade")) &&
        !fields_has_token(in, FIELD_UPGRADE, STR("h2c"))) {
        fields_set(&f->extra, pool, FIELD_UPGRADE, fields_joined(in, pool, FIELD_UPGRADE));
        fields_set(&f->extra, pool, FIELD_CONNECTION, STR("Upgrade"));
    }
    if (fields_has_token(in, FIELD_TE, STR("trailers")))
        fields_set(&f->extra, pool, FIELD_TE, STR("trailers"));
}

void fetch_add_fields(struct fetch *f)
{
    struct context *ctx = &f->r->ctx;
    const struct set_fields *configured = &http_set_header_conf(ctx->scope, f->gateway->kind)->fields;
    struct fields *fields = &f->request.fields;
    uint64_t left_out = f->conf->pass_request_headers ? NEVER_FROM_CLIENT | f->withheld : ~FIELD_BIT(FIELD_EARLY_DATA);

    ARRAY_FOR(set, &configured->list) {
        struct str value = template_eval(set->value, ctx);

        if (value.len)
            fields_push(fields, ctx->pool, (struct field){set->name, escaped(ctx->pool, value, ESCAPE_FIELD), set->id});
    }
    ARRAY_FOR(field, &f->r->in.fields)
        if (!(left_out & FIELD_BIT(field->id)) && !is_replaced(configured, field))
            fields_push(fields, ctx->pool, *field);
    ARRAY_FOR(field, &f->extra)
        if (!is_replaced(configured, field))
            fields_push(fields, ctx->pool, *field);
}

static const struct directive directives[] = {
    {"set_header", IN_HTTP_ANY,
     CONF_CUSTOM(struct set_header_conf, fields, set_header, 2, 2, "field value", CONF_REPEAT), NULL,
     "Set a field of the request to the backend; an empty value removes it.", 1 << BACKEND_PROXY | 1 << BACKEND_GRPC},
    {0},
};

const struct module http_set_header_module = {
    .name = "http_set_header",
    .directives = directives,
    .prefixes = backend_prefixes,
    .conf_size = sizeof(struct set_header_conf),
};
