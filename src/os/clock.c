/* The time, read once per loop turn and cached per thread. */
#include "os/clock.h"

_Thread_local struct clock_reading clock_reading;

static uint64_t read_ms(clockid_t clock)
{
    struct timespec now;

    clock_gettime(clock, &now);
    return (uint64_t)now.tv_sec * 1000 + (uint64_t)now.tv_nsec / 1000000;
}

void clock_update(void)
{
    uint64_t now = read_ms(CLOCK_MONOTONIC) + 1;

    if (now == clock_reading.monotonic_ms)
        return;
    clock_reading.monotonic_ms = now;
    clock_reading.wall_ms = read_ms(CLOCK_REALTIME);
}
