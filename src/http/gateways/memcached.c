/* memcached_pass: the value under $memcached_key as a response. */
#include "http/core.h"
#include "http/h1/parse.h"
#include "http/proxy/fetch.h"

#define LONGEST_LINE 2048

struct memcached_conf {
    const struct variable *key;
    int64_t gzip_flag;
};

MODULE_CONF(http_memcached, struct memcached_conf)

struct memcached {
    bool has_head;
    uint64_t value_left;
};

static unsigned prepare(struct fetch *f)
{
    struct context *ctx = &f->r->ctx;
    struct str key = variable_get(ctx, http_memcached_conf(ctx->scope)->key);
    struct text safe = TEXT_IN(ctx->pool);

    if (!(f->r->in.method & (METHOD_GET | METHOD_HEAD)))
        return 405;
    if (!key.len) {
        log_error(&ctx->log, LEVEL_ERROR, 0, "the \"$memcached_key\" variable is not set");
        return 500;
    }
    while (key.ptr) {
        text_escaped(&safe, str_cut(&key, '%'), ESCAPE_TARGET);
        text_add(&safe, key.ptr ? STR("%25") : STR(""));
    }
    f->request.target = text_str(&safe);
    fetch_replace_body(f, STR(""));
    return 0;
}

static void encode_head(struct exchange *x, struct chain *out)
{
    chain_copy(out, pool_printf(x->ctx->pool, "get %.*s\r\n", STR_ARG(x->request->target)));
}

static bool read_value_line(struct exchange *x, struct memcached *state, struct str line)
{
    if (!str_skip(&line, "VALUE ") || !str_eq(str_cut(&line, ' '), x->request->target))
        return false;
    int64_t flags = str_to_number(str_cut(&line, ' ')), length = str_to_number(line);

    if (flags < 0 || length < 0)
        return false;
    if (flags & http_memcached_conf(x->ctx->scope)->gzip_flag)
        fields_add(&x->response.fields, x->ctx->pool, FIELD_CONTENT_ENCODING, STR("gzip"));
    x->response.content_length = length;
    state->value_left = (uint64_t)length;
    return true;
}

static size_t read_head(struct exchange *x, struct memcached *state, struct str data)
{
    struct str line;
    ssize_t len = h1_take_line(data, &line);
    bool is_missing = str_is(line, "END");

    if (len == 0 && data.len < LONGEST_LINE)
        return 0;
    if (len <= 0 || (!is_missing && !read_value_line(x, state, line))) {
        exchange_fail(x, FAILURE_INVALID_HEADER, 0, "memcached sent invalid response: \"%.*s\"",
                      STR_ARG(str_take(line, 80)));
        return 0;
    }
    if (is_missing)
        log_error(&x->ctx->log, LEVEL_INFO, 0, "key: \"%.*s\" was not found by memcached", STR_ARG(x->request->target));
    state->has_head = true;
    x->response.status = is_missing ? 404 : 200;
    x->reusable = is_missing && (size_t)len == data.len;
    exchange_head(x, is_missing);
    return (size_t)len;
}

static size_t decode(struct exchange *x, struct str data)
{
    const struct str ending = STR("\r\nEND\r\n");
    struct memcached *state = x->codec_state;

    if (!state->has_head)
        return read_head(x, state, data);
    if (state->value_left) {
        data = str_take(data, state->value_left);
        state->value_left -= data.len;
        exchange_bytes(x, data, false);
        return data.len;
    }
    if (data.len < ending.len && str_starts(ending, data))
        return 0;
    x->body_framing = data.len;
    x->reusable = str_eq(data, ending);
    if (!x->reusable)
        log_error(&x->ctx->log, LEVEL_ERROR, 0, "memcached sent invalid trailer");
    exchange_body(x, NULL, true);
    return data.len;
}

static void adapt(struct fetch *f)
{
    struct http_request *r = f->r;

    if (!fields_has(&r->out.fields, FIELD_CONTENT_TYPE))
        fields_add(&r->out.fields, r->ctx.pool, FIELD_CONTENT_TYPE, http_type_of_uri(r));
    r->allow_ranges = r->single_range = true;
}

static const struct backend_codec codec = {sizeof(struct memcached), encode_head, NULL, decode};
static const struct pass_scheme schemes[] = {{""}, {0}};
static const struct gateway gateway = {.kind = BACKEND_MEMCACHED,
                                       .schemes = schemes,
                                       .has_no_error_pages = true,
                                       .codec = &codec,
                                       .prepare = prepare,
                                       .adapt = adapt};

static bool set_pass(struct conf *cf, void *field)
{
    *(const struct variable **)field = variable_use(cf, STR("memcached_key"));
    return pass_configure(cf, &gateway, cf->args[0]) != NULL;
}

static const struct directive directives[] = {
    {"memcached_pass", IN_LOCATION | IN_LOCATION_IF,
     CONF_CUSTOM(struct memcached_conf, key, set_pass, 1, 1, "address", 0), NULL,
     "Answer with the value that a memcached server has under $memcached_key."},
    {"memcached_gzip_flag", IN_HTTP_ANY, CONF_NUMBER(struct memcached_conf, gzip_flag), NULL,
     "Send values that have this flag with Content-Encoding: gzip."},
    {0},
};

const struct module http_memcached_module = {
    .name = "http_memcached",
    .directives = directives,
    .conf_size = sizeof(struct memcached_conf),
};
