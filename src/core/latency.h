/* Histograms of durations, in milliseconds. */
#pragma once

#include <stdint.h>

#define LATENCY_BUCKETS 14

/* The longest duration in each bucket but the last, which takes the rest. */
static const uint16_t latency_bounds[LATENCY_BUCKETS - 1] = {1,   2,   5,    10,   25,   50,   100,
                                                             250, 500, 1000, 2500, 5000, 10000};

struct latency {
    uint64_t buckets[LATENCY_BUCKETS];
    uint64_t sum;
};

static inline unsigned latency_bucket(uint64_t ms)
{
    unsigned bucket = 0;
    while (bucket < LATENCY_BUCKETS - 1 && ms > latency_bounds[bucket])
        bucket++;
    return bucket;
}
