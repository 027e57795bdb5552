/* least_time: the peer whose average time and active requests are least for its weight. */
#include "upstream/balancer.h"

static const struct balancer balancer = {.pick = tier_least_loaded};

static bool set_least_time(struct conf *cf, void *field)
{
    (void)field;
    enum timing timing = balancer_parse_timing(cf, cf->args[0]);
    if (timing == TIMING_NONE)
        return conf_invalid(cf, cf->args[0]);
    if (cf->count == 2 && !str_is(cf->args[1], "inflight"))
        return conf_invalid(cf, cf->args[1]);
    balancer_choose(cf, (struct balancing){.balancer = &balancer, .timing = timing, .counts_inflight = cf->count == 2});
    return true;
}

static const struct directive directives[] = {
    {"least_time", IN_UPSTREAM, CONF_ACTION(set_least_time, 1, 2, "header | last_byte [inflight]", CONF_REPEAT), NULL,
     "Choose the peer with the least average response time and fewest active requests for its weight."},
    {"least_time", IN_STREAM_UPSTREAM,
     CONF_ACTION(set_least_time, 1, 2, "connect | first_byte | last_byte [inflight]", CONF_REPEAT), NULL,
     "Choose the peer with the least average time and fewest sessions for its weight."},
    {0},
};

const struct module upstream_least_time_module = {.name = "upstream_least_time", .directives = directives};
