/* Smooth weighted round robin in logarithmic time.
 *
 * In each round, every member that is present gains its weight in credit. The richest wins, the first of equals,
 * and pays the sum of the weights. A credit is thus a straight line over the rounds, so a tournament tree can hold
 * the winner of each pair together with the round in which the loser will overtake it. */
#pragma once

#include "core/pool.h"

#define ROTATION_NOBODY UINT32_MAX

struct rotation {
    struct rotation_node *nodes; /* the root is 1, and the members follow from `leaves` */
    uint32_t leaves;
    uint32_t present;
    uint64_t round, total_weight;
};

/* Every member starts absent. */
void rotation_init(struct rotation *rotation, struct pool *pool, uint32_t members);
/* An absent member keeps its credit. */
void rotation_set(struct rotation *rotation, uint32_t member, bool present, uint32_t weight);
/* Plays a round and returns its winner, or ROTATION_NOBODY. */
uint32_t rotation_next(struct rotation *rotation);
