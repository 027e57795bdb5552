/* uwsgi_pass: one packet of parameters, then the body. */
#include "http/gateways/cgi.h"

struct uwsgi_conf {
    int64_t modifier1, modifier2;
    struct str string;
    const struct pass *pass;
};

MODULE_CONF(http_uwsgi, struct uwsgi_conf)

static void add_size(struct text *text, size_t size)
{
    text_char(text, (char)size);
    text_char(text, (char)(size >> 8));
}

static unsigned prepare(struct fetch *f)
{
    struct context *ctx = &f->r->ctx;
    struct text *packet = f->gateway_state = POOL_NEW(ctx->pool, struct text);

    cgi_prepare(f);
    packet->pool = ctx->pool;
    ARRAY_FOR(param, &f->request.fields) {
        add_size(packet, param->name.len);
        text_add(packet, param->name);
        add_size(packet, param->value.len);
        text_add(packet, param->value);
    }
    text_add(packet, http_uwsgi_conf(ctx->scope)->string);
    if (packet->len <= UINT16_MAX)
        return 0;
    log_error(&ctx->log, LEVEL_ERROR, 0, "uwsgi request is too big: %zu", packet->len);
    return 500;
}

static void encode_head(struct exchange *x, struct chain *out)
{
    const struct uwsgi_conf *conf = http_uwsgi_conf(x->ctx->scope);
    struct str packet = text_str(x->fetch->gateway_state);
    const char header[] = {(char)conf->modifier1, (char)packet.len, (char)(packet.len >> 8), (char)conf->modifier2};

    chain_copy(out, str_of(header, sizeof header));
    chain_copy(out, packet);
}

static const struct backend_codec codec = {sizeof(struct cgi_response), encode_head, NULL, cgi_decode_stream,
                                           cgi_end_stream};
static const struct pass_scheme schemes[] = {{"uwsgi://"}, {"suwsgi://", true}, {""}, {0}};
static const struct gateway gateway = {
    .kind = BACKEND_UWSGI, .schemes = schemes, .needs_length = true, .codec = &codec, .prepare = prepare};

static bool set_pass(struct conf *cf, void *field)
{
    return (*(const struct pass **)field = pass_configure(cf, &gateway, cf->args[0])) != NULL;
}

static const struct directive directives[] = {
    {"uwsgi_pass", IN_LOCATION | IN_LOCATION_IF,
     CONF_CUSTOM(struct uwsgi_conf, pass, set_pass, 1, 1, "[protocol://]address", 0), NULL,
     "Pass requests to a uwsgi server or upstream group; suwsgi:// is uwsgi over TLS."},
    {"uwsgi_modifier1", IN_HTTP_ANY, CONF_RANGE(struct uwsgi_conf, modifier1, 0, 255), "0",
     "The packet header's first modifier."},
    {"uwsgi_modifier2", IN_HTTP_ANY, CONF_RANGE(struct uwsgi_conf, modifier2, 0, 255), "0",
     "The packet header's second modifier."},
    {"uwsgi_string", IN_HTTP_ANY, CONF_STR(struct uwsgi_conf, string), NULL, "Text to append to the packet."},
    {0},
};

const struct module http_uwsgi_module = {
    .name = "http_uwsgi",
    .directives = directives,
    .conf_size = sizeof(struct uwsgi_conf),
};
