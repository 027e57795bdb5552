/* Runs a group's background work, and tells it when the group has changed. */
#include "upstream/keeper.h"

struct keeper {
    struct peers_watch *watch;
    struct follower *follower;
    struct reviver *reviver;
};

static void update(void *owner)
{
    struct keeper *keeper = owner;
    follower_update(keeper->follower);
    reviver_update(keeper->reviver);
}

struct keeper *keeper_start(const struct upstream *group)
{
    struct keeper *keeper = NEW(struct keeper);
    keeper->watch = peers_watch_start(group->state, update, keeper);
    keeper->follower = follower_create(group);
    keeper->reviver = reviver_create(group);
    update(keeper);
    return keeper;
}

void keeper_stop(struct keeper *keeper)
{
    follower_destroy(keeper->follower);
    reviver_destroy(keeper->reviver);
    peers_watch_stop(keeper->watch);
    free(keeper);
}
