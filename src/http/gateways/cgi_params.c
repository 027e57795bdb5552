/* *_param, and the client's fields as CGI variables. */
#include "core/table.h"
#include "http/gateways/cgi.h"

struct param {
    struct str name;
    const struct template *value;
    bool if_not_empty;
};

struct cgi_conf {
    ARRAY(struct param) params;
};

MODULE_CONF_VARIANTS(http_cgi, struct cgi_conf)

static bool set_param(struct conf *cf, void *field)
{
    struct cgi_conf *conf = cf->module_conf;

    if (cf->count == 3 && !str_is(cf->args[2], "if_not_empty"))
        return conf_invalid(cf, cf->args[2]);
    struct param param = {cf->args[0], template_compile(cf, cf->args[1]), cf->count == 3};

    *ARRAY_PUSH(cf->pool, &conf->params) = param;
    return param.value != NULL;
}

static bool is_configured(const struct cgi_conf *conf, struct str name)
{
    ARRAY_FOR(param, &conf->params)
        if (str_ieq(param->name, name))
            return true;
    return false;
}

static struct str variable_name(struct pool *pool, struct str field)
{
    struct text name = TEXT_IN(pool);

    text_add(&name, STR("HTTP_"));
    for (size_t i = 0; i < field.len; i++)
        text_char(&name, field.ptr[i] == '-' ? '_' : char_upper(field.ptr[i]));
    return text_str(&name);
}

/* A variable has one value, so repeated fields are joined. */
struct joined {
    struct str name;
    struct text value;
};

struct variables_of_fields {
    struct table by_name;
    ARRAY(struct joined *) in_order;
};

static void gather(struct variables_of_fields *found, const struct fetch *f, const struct field *field)
{
    struct pool *pool = f->r->ctx.pool;
    struct str name = variable_name(pool, field->name);
    struct joined *joined = table_get(&found->by_name, name);

    if (joined) {
        text_add(&joined->value, field->id == FIELD_COOKIE ? STR("; ") : STR(", "));
    } else {
        /* Programs take HTTP_PROXY for the proxy that they should use. */
        if (str_is(name, "HTTP_PROXY") || is_configured(http_cgi_conf(f->r->ctx.scope, f->gateway->kind), name))
            return;
        joined = *ARRAY_PUSH(pool, &found->in_order) = POOL_NEW(pool, struct joined);
        *joined = (struct joined){name, TEXT_IN(pool)};
        table_put(&found->by_name, name, joined);
    }
    text_add(&joined->value, field->value);
}

unsigned cgi_prepare(struct fetch *f)
{
    const struct http_request *r = f->r;
    struct context *ctx = &f->r->ctx;
    struct variables_of_fields found = {.by_name.pool = ctx->pool};
    uint64_t left_out = f->conf->pass_request_headers ? f->withheld | FIELD_BIT(FIELD_HOST) : UINT64_MAX;

    ARRAY_FOR(param, &http_cgi_conf(ctx->scope, f->gateway->kind)->params) {
        bool is_method = f->method.ptr && str_is(param->name, "REQUEST_METHOD");
        struct str value = is_method ? f->method : template_eval(param->value, ctx);

        if (value.len || !param->if_not_empty)
            fields_push(&f->request.fields, ctx->pool, (struct field){param->name, value});
    }
    /* The name that chose the server, even where the request line and the Host field disagree. */
    if (r->host.len)
        gather(&found, f,
               &(struct field){STR("Host"),
                               r->port.len ? pool_printf(ctx->pool, "%.*s:%.*s", STR_ARG(r->host), STR_ARG(r->port))
                                           : r->host});
    ARRAY_FOR(field, &r->in.fields)
        if (!(left_out & FIELD_BIT(field->id)))
            gather(&found, f, field);
    ARRAY_FOR(field, &f->extra)
        gather(&found, f, field);
    ARRAY_FOR(joined, &found.in_order)
        fields_push(&f->request.fields, ctx->pool, (struct field){(*joined)->name, text_str(&(*joined)->value)});
    return 0;
}

static const struct directive directives[] = {
    {"param", IN_HTTP_ANY,
     CONF_CUSTOM(struct cgi_conf, params, set_param, 2, 3, "name value [if_not_empty]", CONF_REPEAT), NULL,
     "Pass a parameter to the application.", 1 << BACKEND_FASTCGI | 1 << BACKEND_UWSGI | 1 << BACKEND_SCGI},
    {0},
};

const struct module http_cgi_module = {
    .name = "http_cgi",
    .directives = directives,
    .prefixes = backend_prefixes,
    .conf_size = sizeof(struct cgi_conf),
};
