/* How much of something cheap to ask and costly to serve, such as resetting a stream, a peer may still do. */
#pragma once

#include "core/macros.h"

struct budget {
    uint64_t left;
    uint64_t refilled;
    unsigned burst, per_second;
};

/* A full budget. Time refills it up to `burst`. */
struct budget budget_make(unsigned burst, unsigned per_second);
/* For the requests that an HTTP/2 or HTTP/3 client abandons. Each one that it lets finish earns budget_refund(). */
struct budget budget_for_resets(unsigned concurrent_streams);

/* For an HTTP/2 or HTTP/3 peer's frames that carry no message. Each that does earns budget_earn_chores(). */
struct budget budget_for_chores(void);

/* Returns false when nothing is left. */
bool budget_spend(struct budget *budget);

static inline void budget_refund(struct budget *budget)
{
    if (budget->left < budget->burst)
        budget->left++;
}

/* Adds to what is left, beyond the burst too. */
static inline void budget_earn(struct budget *budget, uint64_t amount)
{
    budget->left += amount;
}

/* A frame of a message pays for the frames that it may reasonably cause. */
static inline void budget_earn_chores(struct budget *budget, uint64_t frame_size)
{
    budget_earn(budget, 4 + frame_size / 1024);
}
