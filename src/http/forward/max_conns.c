/* proxy_max_conns: queues requests beyond a number for each client connection and for each host. */
#include "core/table.h"
#include "http/forward/forward.h"

/* In the order of passing. A request that waits for its host keeps its client's place, and never the reverse. */
enum gate_kind { GATE_CLIENT, GATE_HOST, GATE_KINDS };

struct max_conns_conf {
    struct caps {
        int64_t most[GATE_KINDS]; /* 0 for any number */
    } caps;
};

MODULE_CONF(http_max_conns, struct max_conns_conf)

/* It exists while somebody is inside. */
struct gate {
    int64_t inside;
    struct list queue;
    size_t len;
    char key[];
};

struct admission {
    struct fetch *fetch;
    void (*then)(struct fetch *f);
    const struct caps *caps;
    enum gate_kind next;
    struct gate *passed[GATE_KINDS];
    struct link queued;
    struct defer turn;
};

static _Thread_local struct table gates[GATE_KINDS];

static struct gate *gate_for(const struct fetch *f, enum gate_kind kind)
{
    const struct context *ctx = &f->r->ctx;
    struct str key = kind == GATE_HOST ? pool_lower(ctx->pool, pass_host(&f->pass))
                                       : str_of((const char *)&ctx->client->number, sizeof ctx->client->number);
    struct gate *gate = table_get(&gates[kind], key);

    if (gate)
        return gate;
    gate = memory_zeroed(sizeof *gate + key.len);
    gate->len = key.len;
    memcpy(gate->key, key.ptr, key.len);
    table_put(&gates[kind], str_of(gate->key, gate->len), gate);
    return gate;
}

static void advance(struct defer *defer)
{
    struct admission *admission = CONTAINER_OF(defer, struct admission, turn);

    for (; admission->next < GATE_KINDS; admission->next++) {
        int64_t most = admission->caps->most[admission->next];

        if (!most || admission->passed[admission->next])
            continue;
        struct gate *gate = gate_for(admission->fetch, admission->next);

        if (gate->inside >= most) {
            list_append(&gate->queue, &admission->queued);
            return;
        }
        gate->inside++;
        admission->passed[admission->next] = gate;
    }
    admission->then(admission->fetch);
}

void max_conns_enter(struct fetch *f, void (*then)(struct fetch *f))
{
    const struct caps *caps = &http_max_conns_conf(f->r->ctx.scope)->caps;

    /* A subrequest could wait for ever for the place that its parent has. */
    if ((!caps->most[GATE_CLIENT] && !caps->most[GATE_HOST]) || f->r->parent || !f->r->binding ||
        (f->gateway->kind != BACKEND_PROXY && f->gateway->kind != BACKEND_TUNNEL)) {
        then(f);
        return;
    }
    f->admission = POOL_NEW(f->r->ctx.pool, struct admission);
    *f->admission = (struct admission){f, then, caps, .turn.run = advance};
    advance(&f->admission->turn);
}

static void leave_gate(struct gate *gate, enum gate_kind kind)
{
    struct admission *first = LIST_FIRST_ITEM(&gate->queue, struct admission, queued);

    if (first) {
        link_remove(&first->queued);
        first->passed[kind] = gate;
        loop_defer(&first->turn);
    } else if (!--gate->inside) {
        table_remove(&gates[kind], str_of(gate->key, gate->len));
        free(gate);
    }
}

void max_conns_leave(struct fetch *f)
{
    struct admission *admission = f->admission;

    if (!admission)
        return;
    f->admission = NULL;
    link_remove(&admission->queued);
    defer_cancel(&admission->turn);
    for (enum gate_kind kind = 0; kind < GATE_KINDS; kind++)
        if (admission->passed[kind])
            leave_gate(admission->passed[kind], kind);
}

static void loop_end(void)
{
    for (enum gate_kind kind = 0; kind < GATE_KINDS; kind++)
        table_clear(&gates[kind]);
}

static bool set_caps(struct conf *cf, void *field)
{
    static const struct conf_name kinds[] = {{"per_client", GATE_CLIENT}, {"per_host", GATE_HOST}, {0}};
    struct caps *caps = field;

    *caps = (struct caps){0};
    if (cf->count == 1 && str_is(cf->args[0], "off"))
        return true;
    for (unsigned i = 0; i < cf->count; i++) {
        struct str value = cf->args[i];
        const struct conf_name *kind = conf_find_name(kinds, str_cut(&value, '='));

        if (!kind || str_to_number(value) < 0)
            return conf_invalid(cf, cf->args[i]);
        caps->most[kind->value] = str_to_number(value);
    }
    return true;
}

static const struct directive directives[] = {
    {"proxy_max_conns", IN_HTTP_ANY,
     CONF_CUSTOM(struct max_conns_conf, caps, set_caps, 1, 2, "[per_host=number] [per_client=number] | off", 0), "off",
     "How many requests may be with backends at once, for one host on each loop and for one client connection. "
     "The others queue."},
    {0},
};

const struct module http_max_conns_module = {
    .name = "http_max_conns",
    .directives = directives,
    .conf_size = sizeof(struct max_conns_conf),
    .loop_end = loop_end,
};
