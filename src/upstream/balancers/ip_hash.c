/* ip_hash: the same peer for the same IPv4 /24 network or IPv6 address. */
#include "upstream/balancer.h"

/* These give each client the peer that nginx gives it. */
#define SEED 89
#define FACTOR 113
#define MODULUS 6271

static void prepare(struct choice *choice, struct context *ctx)
{
    struct str bytes = addr_bytes(ctx->remote);
    switch (ctx->remote->any.sa_family) {
    case AF_INET:
        choice->key = str_take(bytes, 3);
        break;
    case AF_INET6:
        choice->key = bytes;
        break;
    default:
        choice->key = STR("\0\0\0");
    }
}

static struct seat *pick(const struct tier *tier, const struct choice *choice)
{
    uint32_t hash = SEED;
    for (unsigned draw = 0; draw <= BALANCER_MAX_REDRAWS; draw++) {
        for (size_t i = 0; i < choice->key.len; i++)
            hash = (hash * FACTOR + (unsigned char)choice->key.ptr[i]) % MODULUS;
        struct seat *seat = tier_seat_at(tier, hash);
        if (seat->is_open)
            return seat;
    }
    return NULL;
}

static const struct balancer balancer = {.prepare = prepare, .pick = pick, .goes_by_key = true};

static bool set_ip_hash(struct conf *cf, void *field)
{
    (void)field;
    balancer_choose(cf, (struct balancing){.balancer = &balancer});
    return true;
}

static const struct directive directives[] = {
    {"ip_hash", IN_UPSTREAM, CONF_ACTION(set_ip_hash, 0, 0, "", CONF_REPEAT), NULL,
     "Choose the peer by the client's address: the first three bytes of an IPv4 one, or all of an IPv6 one."},
    {0},
};

const struct module upstream_ip_hash_module = {.name = "upstream_ip_hash", .directives = directives};
