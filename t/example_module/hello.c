/* An example module: answers with a greeting, and counts its greetings across reloads. */
#include "core/state.h"
#include "http/core.h"
#include "http/output.h"

struct http_hello_conf {
    const struct template *greeting;
    int64_t status;
    bool sends_count;
};

MODULE_CONF(http_hello, struct http_hello_conf)

/* Every loop updates it, and each cycle adopts it from the one before. */
struct hello_tally {
    atomic_uint_fast64_t greetings;
};

static const struct state_kind tally_kind = {.name = "hello", .size = sizeof(struct hello_tally)};

struct hello_shared {
    struct hello_tally *tally;
};

static struct hello_shared *shared_of(struct cycle *cycle)
{
    return cycle_shared(cycle, http_hello_slot, sizeof(struct hello_shared));
}

static void begin(struct conf *cf)
{
    shared_of(cf->cycle)->tally = state_adopt(cf->cycle, &tally_kind, STR("greetings"));
}

static struct str get_count(struct context *ctx, const struct variable *variable)
{
    (void)variable;
    return pool_number(ctx->pool, atomic_load(&shared_of(ctx->cycle)->tally->greetings));
}

static int greet(struct http_request *r)
{
    const struct http_hello_conf *conf = http_hello_conf(r->ctx.scope);
    atomic_fetch_add(&shared_of(r->ctx.cycle)->tally->greetings, 1);
    return http_reply(r, (unsigned)conf->status, STR("text/plain"), template_eval(conf->greeting, &r->ctx));
}

static int add_count_field(struct http_request *r)
{
    if (http_hello_conf(r->ctx.scope)->sends_count)
        fields_add_named(&r->out.fields, r->ctx.pool, STR("X-Hello-Count"), get_count(&r->ctx, NULL));
    return 0;
}

static bool set_hello(struct conf *cf, void *field)
{
    http_set_handler(cf, greet, false);
    return conf_set_template(cf, field);
}

static const struct directive directives[] = {
    {"hello", IN_LOCATION, CONF_CUSTOM(struct http_hello_conf, greeting, set_hello, 1, 1, "text", 0), NULL,
     "Answer with this text, which may have variables."},
    {"hello_status", IN_HTTP_ANY, CONF_RANGE(struct http_hello_conf, status, 200, 599), "200",
     "The status of a greeting."},
    {"hello_count_field", IN_HTTP_ANY, CONF_FLAG(struct http_hello_conf, sends_count), "off",
     "Add X-Hello-Count to every response."},
    {0},
};

static const struct variable variables[] = {
    {"hello_count", VAR_HTTP, get_count, 0, "The number of greetings since the worker started."},
    {0},
};

static const struct http_hooks hooks = {.filter = add_count_field};

const struct module http_hello_module = {
    .name = "http_hello",
    .directives = directives,
    .variables = variables,
    .conf_size = sizeof(struct http_hello_conf),
    .begin = begin,
    .http = &hooks,
};
