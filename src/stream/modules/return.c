/* The return directive: answers a session with a value, and ends it. */
#include "core/template.h"
#include "stream/udp.h"

struct stream_return_conf {
    const struct template *value;
};

MODULE_CONF(stream_return, struct stream_return_conf)

static void answer(struct stream_session *s)
{
    struct str value = template_eval(stream_return_conf(s->ctx.scope)->value, &s->ctx);

    s->ctx.log.action = "returning text";
    if (s->conn) {
        chain_copy(&s->conn->out, value);
        s->ctx.bytes_sent += value.len;
    } else if (value.len) {
        stream_udp_send(s, value);
    }
    stream_end(s, 200);
}

static bool set_return(struct conf *cf, void *field)
{
    stream_set_handler(cf, answer);
    return conf_set_template(cf, field);
}

static const struct directive directives[] = {
    {"return", IN_STREAM_SERVER, CONF_CUSTOM(struct stream_return_conf, value, set_return, 1, 1, "value", 0), NULL,
     "Send the client this value, and close."},
    {0},
};

const struct module stream_return_module = {
    .name = "stream_return",
    .directives = directives,
    .conf_size = sizeof(struct stream_return_conf),
};
