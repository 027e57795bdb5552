/* Keeping a flow of bytes to a rate, with the first second's worth let through at once. */
#pragma once

#include "event/loop.h"

struct pace {
    size_t rate;       /* bytes a second, above 0 */
    size_t head_start; /* so many bytes are not counted */
    uint64_t started, passed;
};

/* Takes as many of `wanted` bytes as may pass now. If that is not all, it sets `timer` for when to ask again. */
size_t pace_take(struct pace *pace, size_t wanted, struct timer *timer);

/* For bytes that have passed whole, such as a datagram. Returns true, having set `timer`, if the next must wait.
 * A flow uses either this or pace_take(). */
bool pace_charge(struct pace *pace, size_t len, struct timer *timer);
