/* The tournament tree behind smooth weighted round robin. */
#include "upstream/rotation.h"

struct rotation_node {
    uint64_t base;    /* the winner's credit is base + weight * round, modulo 2^64 */
    uint64_t expires; /* the first round in which a match at or below this node ends otherwise */
    uint32_t weight;
    uint32_t winner;
};

void rotation_init(struct rotation *rotation, struct pool *pool, uint32_t members)
{
    *rotation = (struct rotation){.leaves = 1};
    while (rotation->leaves < members)
        rotation->leaves *= 2;
    size_t count = (size_t)rotation->leaves * 2;
    rotation->nodes = POOL_ARRAY(pool, struct rotation_node, count);
    for (size_t i = 0; i < count; i++)
        rotation->nodes[i] = (struct rotation_node){.expires = UINT64_MAX, .winner = ROTATION_NOBODY};
}

static inline uint64_t credit(const struct rotation_node *node, uint64_t round)
{
    return node->base + node->weight * round;
}

static inline void play_match(struct rotation *rotation, size_t index)
{
    const struct rotation_node *left = &rotation->nodes[index * 2], *right = left + 1;
    const struct rotation_node *winner = left->winner == ROTATION_NOBODY ? right : left;
    uint64_t expires = MIN(left->expires, right->expires), round = rotation->round;

    if (left->winner != ROTATION_NOBODY && right->winner != ROTATION_NOBODY) {
        int64_t lead = (int64_t)(credit(left, round) - credit(right, round));
        winner = lead >= 0 ? left : right;
        const struct rotation_node *loser = lead >= 0 ? right : left;
        if (loser->weight > winner->weight) {
            uint64_t margin = (uint64_t)(lead >= 0 ? lead : -lead - 1);
            uint64_t overtakes = round + margin / (loser->weight - winner->weight) + 1;
            expires = MIN(expires, overtakes);
        }
    }
    rotation->nodes[index] = (struct rotation_node){winner->base, expires, winner->weight, winner->winner};
}

static void replay_above(struct rotation *rotation, size_t index)
{
    while ((index /= 2) > 0)
        play_match(rotation, index);
}

/* Leaves never expire, so the walk stays among the matches. */
static void replay_expired(struct rotation *rotation)
{
    const struct rotation_node *nodes = rotation->nodes;
    size_t index = 1;
    while (nodes[1].expires <= rotation->round) {
        if (nodes[index * 2].expires <= rotation->round) {
            index = index * 2;
        } else if (nodes[index * 2 + 1].expires <= rotation->round) {
            index = index * 2 + 1;
        } else {
            play_match(rotation, index);
            index /= 2;
        }
    }
}

void rotation_set(struct rotation *rotation, uint32_t member, bool present, uint32_t weight)
{
    size_t index = (size_t)rotation->leaves + member;
    struct rotation_node *leaf = &rotation->nodes[index];
    bool was_present = leaf->winner != ROTATION_NOBODY;
    weight = present ? weight : 0;
    if (present == was_present && weight == leaf->weight)
        return;

    rotation->present = rotation->present + present - was_present;
    rotation->total_weight = rotation->total_weight + weight - leaf->weight;
    leaf->base = credit(leaf, rotation->round) - weight * rotation->round;
    leaf->weight = weight;
    leaf->winner = present ? member : ROTATION_NOBODY;
    replay_above(rotation, index);
}

uint32_t rotation_next(struct rotation *rotation)
{
    /* A lone member pays what it gains. */
    if (rotation->present <= 1)
        return rotation->nodes[1].winner;

    rotation->round++;
    replay_expired(rotation);
    uint32_t winner = rotation->nodes[1].winner;
    size_t index = (size_t)rotation->leaves + winner;
    rotation->nodes[index].base -= rotation->total_weight;
    replay_above(rotation, index);
    return winner;
}
