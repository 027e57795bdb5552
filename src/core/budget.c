/* Token buckets that time and useful work refill. */
#include "core/budget.h"

#include "os/clock.h"

enum { LEAST_RESETS = 200, RESETS_PER_SECOND = 33, CHORE_BURST = 1000, CHORES_PER_SECOND = 100 };

struct budget budget_make(unsigned burst, unsigned per_second)
{
    return (struct budget){.left = burst, .refilled = clock_now(), .burst = burst, .per_second = per_second};
}

struct budget budget_for_resets(unsigned concurrent_streams)
{
    return budget_make(MAX(LEAST_RESETS, 2 * concurrent_streams), RESETS_PER_SECOND);
}

struct budget budget_for_chores(void)
{
    return budget_make(CHORE_BURST, CHORES_PER_SECOND);
}

bool budget_spend(struct budget *budget)
{
    uint64_t due = (clock_now() - budget->refilled) * budget->per_second / 1000;
    if (due) {
        budget->left = MAX(budget->left, MIN(budget->left + due, budget->burst));
        budget->refilled = clock_now();
    }
    if (!budget->left)
        return false;
    budget->left--;
    return true;
}
