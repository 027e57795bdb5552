/* least_conn: the peer with the fewest active requests for its weight. */
#include "upstream/balancer.h"

static const struct balancer balancer = {.pick = tier_least_loaded};

static bool set_least_conn(struct conf *cf, void *field)
{
    (void)field;
    balancer_choose(cf, (struct balancing){.balancer = &balancer});
    return true;
}

static const struct directive directives[] = {
    {"least_conn", IN_GROUP, CONF_ACTION(set_least_conn, 0, 0, "", CONF_REPEAT), NULL,
     "Choose the peer with the fewest active requests for its weight."},
    {0},
};

const struct module upstream_least_conn_module = {.name = "upstream_least_conn", .directives = directives};
