/* Keeping a flow of bytes to a rate. */
#include "event/pace.h"

#define STEPS_PER_SECOND 8

size_t pace_take(struct pace *pace, size_t wanted, struct timer *timer)
{
    if (!pace->started)
        pace->started = clock_now();
    /* The allowance grows a second's worth at a time at first, and then smoothly. */
    uint64_t elapsed = clock_now() - pace->started;
    double allowed = (double)pace->head_start + (double)pace->rate * (elapsed < 1000 ? 1 : 1 + (double)elapsed / 1000);
    double room = MAX(allowed - (double)pace->passed, 0);
    size_t taken = room >= (double)wanted ? wanted : (size_t)room;

    pace->passed += taken;
    if (taken < wanted && !timer_is_set(timer))
        timer_set(timer, elapsed < 1000 ? 1000 - elapsed : 1000 / STEPS_PER_SECOND);
    return taken;
}

static uint64_t paid_until(const struct pace *pace)
{
    return pace->started + (uint64_t)((double)pace->passed * 1000 / (double)pace->rate);
}

bool pace_charge(struct pace *pace, size_t len, struct timer *timer)
{
    /* A late timer is made up for, but a silence earns nothing. */
    if (paid_until(pace) + 1000 / STEPS_PER_SECOND < clock_now()) {
        pace->started = clock_now();
        pace->passed = 0;
    }
    pace->passed += len;
    if (paid_until(pace) <= clock_now())
        return false;
    timer_set(timer, paid_until(pace) - clock_now());
    return true;
}
