/* scgi_pass: a netstring of parameters, then the body. */
#include "http/gateways/cgi.h"

struct scgi_conf {
    const struct pass *pass;
};

/* A NUL ends a string here, so one inside it would start a parameter of the client's choosing. */
static void add_string(struct text *text, struct str string)
{
    text_escaped(text, string, str_find_char(string, '\0') < 0 ? ESCAPE_NONE : ESCAPE_FIELD);
    text_char(text, '\0');
}

static void encode_head(struct exchange *x, struct chain *out)
{
    struct pool *pool = x->ctx->pool;
    struct text params = TEXT_IN(pool);

    add_string(&params, STR("CONTENT_LENGTH"));
    add_string(&params, pool_number(pool, (uint64_t)MAX(x->request->content_length, 0)));
    ARRAY_FOR(param, &x->request->fields) {
        if (!str_is(param->name, "CONTENT_LENGTH")) {
            add_string(&params, param->name);
            add_string(&params, param->value);
        }
    }
    chain_copy(out, pool_printf(pool, "%zu:", params.len));
    chain_copy(out, text_str(&params));
    chain_copy(out, STR(","));
}

static const struct backend_codec codec = {sizeof(struct cgi_response), encode_head, NULL, cgi_decode_stream,
                                           cgi_end_stream};
static const struct pass_scheme schemes[] = {{""}, {0}};
static const struct gateway gateway = {
    .kind = BACKEND_SCGI, .schemes = schemes, .needs_length = true, .codec = &codec, .prepare = cgi_prepare};

static bool set_pass(struct conf *cf, void *field)
{
    return (*(const struct pass **)field = pass_configure(cf, &gateway, cf->args[0])) != NULL;
}

static const struct directive directives[] = {
    {"scgi_pass", IN_LOCATION | IN_LOCATION_IF, CONF_CUSTOM(struct scgi_conf, pass, set_pass, 1, 1, "address", 0), NULL,
     "Pass requests to an SCGI server or upstream group."},
    {0},
};

const struct module http_scgi_module = {
    .name = "http_scgi",
    .directives = directives,
    .conf_size = sizeof(struct scgi_conf),
};
