/* The parts of a group's background work. Each belongs to the loop that starts it. */
#pragma once

#include "upstream/group.h"

/* Keeps the addresses of the servers with `resolve` in line with DNS. */
struct follower *follower_create(const struct upstream *group);
/* Takes up the names that the group has now, and drops the others. */
void follower_update(struct follower *follower);
void follower_destroy(struct follower *follower);

/* Connects to fallen peers until they rise. */
struct reviver *reviver_create(const struct upstream *group);
/* Takes up the peers that have fallen since the last call. */
void reviver_update(struct reviver *reviver);
void reviver_destroy(struct reviver *reviver);
