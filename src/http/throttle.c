/* limit_rate: the last stage of a response's body. */
#include "event/pace.h"
#include "http/core.h"
#include "http/internal.h"
#include "http/output.h"

struct throttle {
    struct http_stage stage;
    struct http_hook hook;
    struct pace pace;
    struct timer timer;
};

static bool run(struct http_stage *stage, struct chain *in, bool last, struct chain *out)
{
    struct throttle *throttle = CONTAINER_OF(stage, struct throttle, stage);

    if (!throttle->pace.started) /* as in nginx, the head counts */
        throttle->pace.passed = stage->request->head_bytes_sent;
    chain_move(out, in, pace_take(&throttle->pace, in->len, &throttle->timer));
    return true;
}

static void on_timer(struct timer *timer)
{
    http_wake(CONTAINER_OF(timer, struct throttle, timer)->stage.request);
}

static void on_end(struct http_hook *hook)
{
    timer_stop(&CONTAINER_OF(hook, struct throttle, hook)->timer);
}

void http_add_throttle(struct http_request *r)
{
    const struct http_core_conf *conf = http_settings(r);
    const struct template *rate = conf->limit_rate;

    if (!r->limit_rate_set)
        r->limit_rate = rate && !str_is(rate->source, "0") ? template_size(rate, &r->ctx, 0) : 0;
    if (!r->limit_rate || r->is_tunnel)
        return;
    size_t after = template_size(conf->limit_rate_after, &r->ctx, 0);
    struct throttle *throttle = POOL_NEW(r->ctx.pool, struct throttle);

    *throttle = (struct throttle){{run, .takes_files = true}, {on_end}, {r->limit_rate, after}, {on_timer}};
    http_add_stage(r, &throttle->stage);
    http_on_end(r, &throttle->hook);
}
