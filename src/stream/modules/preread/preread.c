/* ssl_preread: chooses a server, and sets variables, by a TLS hello that is passed on untouched. */
#include "core/variable.h"
#include "stream/modules/preread/hello.h"
#include "stream/session.h"

struct stream_ssl_preread_conf {
    bool enabled;
};

MODULE_CONF(stream_ssl_preread, struct stream_ssl_preread_conf)

static int preread(struct stream_session *s, struct str data)
{
    struct client_hello hello;

    if (!stream_ssl_preread_conf(s->ctx.scope)->enabled)
        return STEP_NEXT;
    enum hello_result result = hello_parse(data, s->ctx.pool, &hello);

    if (result == HELLO_INCOMPLETE)
        return STEP_TAKEN;
    if (result == HELLO_READ) {
        *(struct client_hello *)context_add_data(&s->ctx, &stream_ssl_preread_module, sizeof hello) = hello;
        stream_choose_server(s, hello.server_name);
    } else {
        log_error(&s->ctx.log, LEVEL_INFO, 0, "client sent %s TLS hello",
                  result == HELLO_NOT_TLS ? "no" : "a malformed");
    }
    return STEP_NEXT;
}

enum fact { FACT_PROTOCOL, FACT_NAME, FACT_ALPN };

static struct str get_fact(struct context *ctx, const struct variable *variable)
{
    const struct client_hello *hello = context_data(ctx, &stream_ssl_preread_module);

    if (!hello)
        return STR_NULL;
    return variable->arg == FACT_PROTOCOL ? hello->protocol
           : variable->arg == FACT_NAME   ? hello->server_name
                                          : hello->alpn;
}

static const struct variable variables[] = {
    {"ssl_preread_protocol", VAR_STREAM, get_fact, FACT_PROTOCOL, "The highest TLS version that the hello offers."},
    {"ssl_preread_server_name", VAR_STREAM, get_fact, FACT_NAME, "The server name in the hello."},
    {"ssl_preread_alpn_protocols", VAR_STREAM, get_fact, FACT_ALPN,
     "The protocols that the hello offers, separated by commas."},
    {0},
};

static const struct directive directives[] = {
    {"ssl_preread", IN_STREAM_ANY, CONF_FLAG(struct stream_ssl_preread_conf, enabled), "off",
     "Read the client's TLS hello without answering it, for server_name and the $ssl_preread_ variables."},
    {0},
};

const struct module stream_ssl_preread_module = {
    .name = "stream_ssl_preread",
    .directives = directives,
    .variables = variables,
    .conf_size = sizeof(struct stream_ssl_preread_conf),
    .stream = &(const struct stream_hooks){.preread = preread},
};
