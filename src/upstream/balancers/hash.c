/* hash: the same peer for the same key, as the Perl modules Cache::Memcached and Cache::Memcached::Fast choose it. */
#include "upstream/balancers/hash.h"

#include "core/hash.h"

#include <endian.h>

#define POINTS_PER_WEIGHT 160
#define MAX_POINTS ((uint64_t)4 * 1024 * 1024)
#define POINTS_PER_SECTOR 4

/* The seats of one server name share its points, and take turns. */
struct owner {
    ARRAY(struct seat *) seats;
    uint32_t weight; /* the greatest of theirs */
    uint32_t next;   /* whose turn it is, while their weights are even; under the lock */
    bool is_uneven;
};

struct point {
    uint32_t hash;
    uint32_t owner;
};

struct ring {
    struct owner *owners;
    uint32_t owner_count;
    struct point *points;
    size_t count;
    /* The first point of each equal sector of the hash space, which spares a lookup the cache misses of a search. */
    uint32_t *sectors;
    uint64_t sector_count;
};

static void prepare(struct choice *choice, struct context *ctx)
{
    choice->key = template_eval(choice->balancing->key, ctx);
    choice->hash = hash_crc32(0, choice->key);
}

static uint32_t memcached_hash(uint32_t crc)
{
    return crc >> 16 & 0x7fff;
}

static struct seat *pick_bucket(const struct tier *tier, const struct choice *choice)
{
    uint32_t hash = memcached_hash(choice->hash);
    for (unsigned draw = 1; choice->key.len && draw <= BALANCER_MAX_REDRAWS + 1; draw++) {
        struct seat *seat = tier_seat_at(tier, hash);
        if (seat->is_open)
            return seat;
        char buffer[16];
        struct text number = TEXT_ON(buffer, NULL);
        text_number(&number, draw);
        hash += memcached_hash(hash_crc32(hash_crc32(0, text_str(&number)), choice->key));
    }
    return NULL;
}

/* Of the host, a NUL and the port, as the configuration writes them. */
static uint32_t hash_server(struct str server)
{
    struct str host = server, port = STR("");
    ssize_t colon = str_rfind_char(server, ':');
    if (str_istarts(server, STR("unix:"))) {
        host = str_drop(server, strlen("unix:"));
    } else if (colon >= 0 && str_to_number(str_drop(server, (size_t)colon + 1)) >= 0) {
        host = str_take(server, (size_t)colon);
        port = str_drop(server, (size_t)colon + 1);
    }
    return hash_crc32(hash_crc32(hash_crc32(0, host), STR("\0")), port);
}

static void add_points(struct ring *ring, uint32_t owner, uint64_t count)
{
    uint32_t base = hash_server(ring->owners[owner].seats.items[0]->peer->destination.server), hash = 0;
    for (uint64_t i = 0; i < count; i++) {
        uint32_t previous = htole32(hash);
        hash = hash_crc32(base, str_of((const char *)&previous, sizeof(previous)));
        ring->points[ring->count++] = (struct point){hash, owner};
    }
}

static int compare_points(const void *first, const void *second)
{
    const struct point *a = first, *b = second;
    if (a->hash != b->hash)
        return a->hash < b->hash ? -1 : 1;
    return (a->owner > b->owner) - (a->owner < b->owner);
}

static size_t sector_of(const struct ring *ring, uint32_t hash)
{
    return (size_t)(hash * ring->sector_count >> 32);
}

static void order_points(struct ring *ring, struct pool *pool)
{
    qsort(ring->points, ring->count, sizeof(struct point), compare_points);
    size_t distinct = 0;
    for (size_t i = 0; i < ring->count; i++) {
        if (!distinct || ring->points[i].hash != ring->points[distinct - 1].hash)
            ring->points[distinct++] = ring->points[i];
    }
    ring->count = distinct;

    ring->sector_count = distinct / POINTS_PER_SECTOR + 1;
    ring->sectors = POOL_ARRAY(pool, uint32_t, ring->sector_count);
    for (size_t sector = 0, point = 0; sector < ring->sector_count; sector++) {
        while (point < distinct && sector_of(ring, ring->points[point].hash) < sector)
            point++;
        ring->sectors[sector] = (uint32_t)point;
    }
}

static uint64_t points_of(const struct tier *tier, const struct owner *owner)
{
    if (tier->total_weight * POINTS_PER_WEIGHT <= MAX_POINTS)
        return (uint64_t)owner->weight * POINTS_PER_WEIGHT;
    return owner->weight * MAX_POINTS / tier->total_weight + 1;
}

static void gather_owners(struct ring *ring, const struct tier *tier, struct pool *pool)
{
    struct table by_server = {0};
    ring->owners = POOL_ARRAY(pool, struct owner, tier->count);
    for (struct seat *seat = tier->seats; seat < tier->seats + tier->count; seat++) {
        struct owner *owner = table_get(&by_server, seat->peer->destination.server);
        if (!owner) {
            owner = &ring->owners[ring->owner_count++];
            table_put(&by_server, seat->peer->destination.server, owner);
        }
        owner->is_uneven |= owner->weight && owner->weight != seat->weight;
        owner->weight = MAX(owner->weight, seat->weight);
        *ARRAY_PUSH(pool, &owner->seats) = seat;
    }
    table_clear(&by_server);
}

static const void *build_ring(const struct tier *tier, struct pool *pool)
{
    struct ring *ring = POOL_NEW(pool, struct ring);
    gather_owners(ring, tier, pool);
    uint64_t total = 0;
    for (uint32_t owner = 0; owner < ring->owner_count; owner++)
        total += points_of(tier, &ring->owners[owner]);
    ring->points = POOL_ARRAY(pool, struct point, total);
    for (uint32_t owner = 0; owner < ring->owner_count; owner++)
        add_points(ring, owner, points_of(tier, &ring->owners[owner]));
    order_points(ring, pool);
    return ring;
}

static struct seat *next_of_owner(struct owner *owner)
{
    struct turn turn = {0};
    for (size_t i = 0; i < owner->seats.count; i++) {
        struct seat *seat = owner->seats.items[owner->next];
        owner->next = owner->next + 1 < owner->seats.count ? owner->next + 1 : 0;
        if (seat->is_open && !owner->is_uneven)
            return seat;
        if (seat->is_open)
            turn_offer(&turn, seat);
    }
    return turn_take(&turn);
}

static struct seat *pick_on_ring(const struct tier *tier, const struct choice *choice)
{
    const struct ring *ring = tier->index;
    size_t point = ring->sectors[sector_of(ring, choice->hash)];
    while (point < ring->count && ring->points[point].hash < choice->hash)
        point++;

    struct seat *seat = NULL;
    for (unsigned draw = 0; !seat && choice->key.len && draw <= BALANCER_MAX_REDRAWS; draw++)
        seat = next_of_owner(&ring->owners[ring->points[(point + draw) % ring->count].owner]);
    return seat;
}

const struct balancer balancer_hash = {.prepare = prepare, .pick = pick_bucket, .goes_by_key = true};
const struct balancer balancer_consistent_hash = {
    .prepare = prepare, .index = build_ring, .pick = pick_on_ring, .goes_by_key = true};

static bool set_hash(struct conf *cf, void *field)
{
    (void)field;
    if (cf->count == 2 && !str_is(cf->args[1], "consistent"))
        return conf_invalid(cf, cf->args[1]);
    const struct template *key = template_compile(cf, cf->args[0]);
    if (key)
        balancer_choose(cf, (struct balancing){cf->count == 2 ? &balancer_consistent_hash : &balancer_hash, key});
    return key != NULL;
}

static const struct directive directives[] = {
    {"hash", IN_GROUP, CONF_ACTION(set_hash, 1, 2, "key [consistent]", CONF_REPEAT), NULL,
     "Choose the peer by a key. With consistent, adding or removing a server moves few keys."},
    {0},
};

const struct module upstream_hash_module = {.name = "upstream_hash", .directives = directives};
