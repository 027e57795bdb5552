/* The time, read once per loop turn and cached per thread. */
#pragma once

#include <stdint.h>
#include <time.h>

struct clock_reading {
    uint64_t monotonic_ms;
    uint64_t wall_ms;
};

extern _Thread_local struct clock_reading clock_reading;

/* Refreshes this thread's reading. Loops do so each turn; other threads call it themselves. */
void clock_update(void);

/* Milliseconds that never go back, and are never 0. */
static inline uint64_t clock_now(void)
{
    return clock_reading.monotonic_ms;
}

static inline uint64_t clock_wall_ms(void)
{
    return clock_reading.wall_ms;
}

static inline time_t clock_wall(void)
{
    return (time_t)(clock_reading.wall_ms / 1000);
}
