/* Timers, in a binary heap. A timer whose deadline moves later stays where it is, and is sorted in again when
 * its old place comes up; so refreshing a timeout costs one store. */
#include "event/engine.h"
#include "os/memory.h"

#include <limits.h>

struct entry {
    uint64_t due;
    struct timer *timer;
};

static _Thread_local struct entry *heap; /* from index 1 */
static _Thread_local size_t count, capacity;

static void place(struct entry entry, size_t at)
{
    heap[at] = entry;
    entry.timer->position = at;
}

static void settle(struct entry entry, size_t at)
{
    for (; at > 1 && heap[at / 2].due > entry.due; at /= 2)
        place(heap[at / 2], at);
    for (size_t child = at * 2; child <= count; at = child, child *= 2) {
        child += child < count && heap[child + 1].due < heap[child].due;
        if (heap[child].due >= entry.due)
            break;
        place(heap[child], at);
    }
    place(entry, at);
}

void timer_set(struct timer *timer, uint64_t ms)
{
    timer->deadline = clock_now() + MIN(ms, (uint64_t)INT64_MAX);
    if (timer->position && heap[timer->position].due <= timer->deadline)
        return;
    if (!timer->position && count + 1 >= capacity) {
        capacity = capacity ? capacity * 2 : 256;
        heap = memory_resize(heap, capacity * sizeof *heap);
    }
    settle((struct entry){timer->deadline, timer}, timer->position ? timer->position : ++count);
}

void timer_stop(struct timer *timer)
{
    size_t at = timer->position;

    timer->deadline = 0;
    timer->position = 0;
    if (at && at != count--)
        settle(heap[count + 1], at);
}

int timers_next(void)
{
    if (!count)
        return -1;
    return heap[1].due <= clock_now() ? 0 : (int)MIN(heap[1].due - clock_now(), INT_MAX);
}

void timers_expire(void)
{
    /* The bound keeps a timer that sets itself to 0 from holding the loop. */
    for (size_t left = count; left && count && heap[1].due <= clock_now(); left--) {
        struct timer *timer = heap[1].timer;
        uint64_t deadline = timer->deadline;

        if (deadline > clock_now()) {
            settle((struct entry){deadline, timer}, 1);
            continue;
        }
        timer_stop(timer);
        if (deadline)
            timer->fire(timer);
    }
}

void timers_thread_end(void)
{
    free(heap);
    heap = NULL;
    count = capacity = 0;
}
