/* random: a peer drawn by weight, or the less loaded of two. */
#include "os/random.h"
#include "upstream/balancer.h"

/* An open seat other than `taken`, or NULL if the draws find none. */
static struct seat *draw(const struct tier *tier, const struct seat *taken)
{
    for (unsigned i = 0; i <= BALANCER_MAX_REDRAWS; i++) {
        struct seat *seat = tier_seat_at(tier, random_fast());
        uint32_t full = seat->weight * FULL_SHARE;
        if (seat->is_open && seat != taken && (seat->share == full || random_fast() % full < seat->share))
            return seat;
    }
    return NULL;
}

static struct seat *pick_one(const struct tier *tier, const struct choice *choice)
{
    (void)choice;
    return draw(tier, NULL);
}

static struct seat *pick_of_two(const struct tier *tier, const struct choice *choice)
{
    struct seat *first = draw(tier, NULL);
    struct seat *second = first && tier->open > 1 ? draw(tier, first) : NULL;
    return second && seat_load(second, choice->balancing) < seat_load(first, choice->balancing) ? second : first;
}

static const struct balancer one = {.pick = pick_one}, two = {.pick = pick_of_two};

static bool set_random(struct conf *cf, void *field)
{
    (void)field;
    struct balancing balancing = {.balancer = cf->count ? &two : &one};
    if (cf->count && !str_is(cf->args[0], "two"))
        return conf_invalid(cf, cf->args[0]);
    if (cf->count == 2 && !str_is(cf->args[1], "least_conn")) {
        struct str method = cf->args[1];
        if (str_skip(&method, "least_time="))
            balancing.timing = balancer_parse_timing(cf, method);
        if (balancing.timing == TIMING_NONE)
            return conf_invalid(cf, cf->args[1]);
    }
    balancer_choose(cf, balancing);
    return true;
}

static const struct directive directives[] = {
    {"random", IN_GROUP, CONF_ACTION(set_random, 0, 2, "[two [least_conn | least_time=measure]]", CONF_REPEAT), NULL,
     "Choose a peer at random by weight, or the less loaded of two."},
    {0},
};

const struct module upstream_random_module = {.name = "upstream_random", .directives = directives};
