/* The index of a cache: a hash table and a list by last use in each shard. */
#include "http/cache/index.h"
#include "http/cache/purges.h"
#include "os/clock.h"

#define DISK_BLOCK 4096
#define FIRST_BUCKET_BITS 4
/* So many buckets are searched for variants before the lock is let go. */
#define BUCKETS_PER_SLICE 1024

struct cache_node {
    struct cache_digest digest;
    struct cache_node *next;
    struct link link;
    struct cache_entry *entry;
    uint64_t seal, used;
    time_t error_until;
    uint32_t blocks; /* 0 without a file */
    uint32_t misses;
    uint32_t error_serial; /* its key is not known, so any purge by prefix or tag ends an error */
    uint16_t error;
    bool is_doomed;
};

_Static_assert(sizeof(struct cache_node) + 3 * sizeof(void *) <= INDEX_BYTES_PER_KEY, "a node outgrew its share");

/* The secret multiplier keeps clients from choosing keys that share a bucket. */
static struct cache_node **bucket_of(const struct cache_zone *zone, const struct cache_shard *shard,
                                     const struct cache_digest *digest)
{
    uint64_t bits;

    memcpy(&bits, digest->bytes + MD5_SIZE - sizeof bits, sizeof bits);
    return &shard->buckets[bits * zone->scatter >> (64 - shard->bucket_bits)];
}

static size_t bucket_count(const struct cache_shard *shard)
{
    return shard->buckets ? (size_t)1 << shard->bucket_bits : 0;
}

static void add_to_bucket(const struct cache_zone *zone, const struct cache_shard *shard, struct cache_node *node)
{
    struct cache_node **bucket = bucket_of(zone, shard, &node->digest);

    node->next = *bucket;
    *bucket = node;
}

static void grow(const struct cache_zone *zone, struct cache_shard *shard)
{
    shard->bucket_bits = MAX(shard->bucket_bits + 1, FIRST_BUCKET_BITS);
    free((void *)shard->buckets);
    shard->buckets = (struct cache_node **)memory_zeroed(sizeof(void *) << shard->bucket_bits);
    LIST_FOR(node, &shard->nodes, struct cache_node, link)
        add_to_bucket(zone, shard, node);
}

/* A locked shard, and the node for a digest if there is one. */
struct place {
    struct cache_zone *zone;
    struct cache_shard *shard;
    const struct cache_digest *digest;
    struct cache_node *node;
};

static struct place enter(struct cache_zone *zone, const struct cache_digest *digest)
{
    struct cache_shard *shard = zone_shard(zone, digest);

    pthread_mutex_lock(&shard->lock);
    struct cache_node *node = shard->buckets ? *bucket_of(zone, shard, digest) : NULL;

    while (node && !digest_eq(&node->digest, digest))
        node = node->next;
    return (struct place){zone, shard, digest, node};
}

static void leave(const struct place *at)
{
    pthread_mutex_unlock(&at->shard->lock);
}

/* A new node counts as not used since the start. */
static struct cache_node *make_node(struct place *at)
{
    if (at->node)
        return at->node;
    if (at->shard->count++ == bucket_count(at->shard))
        grow(at->zone, at->shard);
    at->node = NEW(struct cache_node);
    at->node->digest = *at->digest;
    at->node->used = at->zone->started;
    add_to_bucket(at->zone, at->shard, at->node);
    list_append(&at->shard->nodes, &at->node->link);
    at->zone->node_count++;
    return at->node;
}

/* Only work that can evict may take the index to its limit and beyond. */
static bool make_node_if_room(struct place *at)
{
    if (at->zone->node_count < at->zone->most_nodes)
        make_node(at);
    return at->node != NULL;
}

static void touch(const struct place *at)
{
    struct cache_node *node = at->node;

    node->used = clock_now();
    link_remove(&node->link);
    list_prepend(&at->shard->nodes, &node->link);
    if (node->entry) {
        link_remove(&node->entry->link);
        list_prepend(&at->shard->residents, &node->entry->link);
    }
}

static void drop_entry(struct cache_zone *zone, struct cache_node *node)
{
    struct cache_entry *entry = node->entry;

    if (!entry)
        return;
    node->entry = NULL;
    link_remove(&entry->link);
    entry->is_resident = false;
    zone->memory_size -= entry->size;
    entry_release(entry);
}

static void set_file(struct cache_zone *zone, struct cache_node *node, struct cache_file file)
{
    uint32_t blocks = (uint32_t)MIN(file.size / DISK_BLOCK + (file.size % DISK_BLOCK > 0), UINT32_MAX);

    if (file.seal != node->seal || !file.seal)
        drop_entry(zone, node);
    zone->disk_size += ((uint64_t)blocks - node->blocks) * DISK_BLOCK;
    node->blocks = blocks;
    node->seal = file.seal;
}

static bool may_have_file(const struct place *at)
{
    return !(at->node && at->node->is_doomed) && ((at->node && at->node->blocks) || !at->zone->is_loaded);
}

struct cache_finding index_find(struct cache_zone *zone, const struct cache_digest *digest)
{
    struct place at = enter(zone, digest);
    struct cache_finding found = {.may_have_file = may_have_file(&at), .version = at.shard->version};

    if (at.node) {
        touch(&at);
        found.entry = at.node->entry ? entry_hold(at.node->entry) : NULL;
        found.seal = at.node->seal;
        if (at.node->error_until >= clock_wall() && at.node->error_serial == (uint32_t)purges_serial(zone->purges))
            found.error = at.node->error;
    }
    leave(&at);
    return found;
}

uint64_t index_seal(struct cache_zone *zone, const struct cache_digest *digest)
{
    struct place at = enter(zone, digest);
    uint64_t seal = at.node ? at.node->seal : 0;

    leave(&at);
    return seal;
}

unsigned index_count_miss(struct cache_zone *zone, const struct cache_digest *digest)
{
    struct place at = enter(zone, digest);
    unsigned misses = 1;

    if (make_node_if_room(&at)) {
        touch(&at);
        misses = at.node->misses += at.node->misses < UINT32_MAX;
    }
    leave(&at);
    return misses;
}

void index_put_error(struct cache_zone *zone, const struct cache_digest *digest, unsigned status, time_t until)
{
    struct place at = enter(zone, digest);

    if (make_node_if_room(&at)) {
        touch(&at);
        at.node->error = (uint16_t)status;
        at.node->error_until = until;
        at.node->error_serial = (uint32_t)purges_serial(zone->purges);
    }
    leave(&at);
}

void index_note_file(struct cache_zone *zone, const struct cache_digest *digest, uint64_t size)
{
    struct place at = enter(zone, digest);

    if (!make_node(&at)->blocks)
        set_file(zone, at.node, (struct cache_file){MAX(size, 1)});
    leave(&at);
}

bool index_put_new(struct cache_zone *zone, const struct cache_digest *digest, struct cache_file file,
                   const atomic_bool *is_purged)
{
    struct place at = enter(zone, digest);
    bool is_wanted = !*is_purged;

    drop_entry(zone, make_node(&at));
    set_file(zone, at.node, file);
    touch(&at);
    at.node->error = 0;
    at.node->is_doomed = !is_wanted;
    at.shard->version++;
    leave(&at);
    return is_wanted;
}

bool index_put_checked(struct cache_zone *zone, const struct cache_digest *digest, struct cache_file file)
{
    struct place at = enter(zone, digest);
    bool is_wanted = !make_node(&at)->is_doomed;

    set_file(zone, at.node, file);
    touch(&at);
    leave(&at);
    return is_wanted;
}

void index_keep(struct cache_zone *zone, const struct cache_digest *digest, uint64_t seal, struct cache_entry *entry)
{
    if (!entry->body.bytes || entry->size > zone->most_memory)
        return;
    struct place at = enter(zone, digest);

    if (at.node && at.node->seal == seal && !at.node->is_doomed && !at.node->entry) {
        at.node->entry = entry_hold(entry);
        entry->node = at.node;
        entry->is_resident = true;
        entry->file_seen = clock_now();

        list_prepend(&at.shard->residents, &entry->link);
        zone->memory_size += entry->size;
    }
    leave(&at);
    index_trim_memory(zone);
}

void index_drop(struct cache_zone *zone, const struct cache_digest *digest, const struct cache_entry *entry)
{
    struct place at = enter(zone, digest);

    if (at.node && at.node->entry == entry)
        drop_entry(zone, at.node);
    leave(&at);
}

/* The shards give up their oldest in turn, which comes close to one order for all. */
void index_trim_memory(struct cache_zone *zone)
{
    for (size_t tries = 0; tries < (size_t)CACHE_SHARDS * 4 && zone->memory_size > zone->most_memory; tries++) {
        struct cache_shard *shard = &zone->shards[zone->next_to_trim++ % CACHE_SHARDS];

        pthread_mutex_lock(&shard->lock);
        const struct cache_entry *oldest = LIST_LAST_ITEM(&shard->residents, struct cache_entry, link);

        if (oldest)
            drop_entry(zone, oldest->node);
        pthread_mutex_unlock(&shard->lock);
    }
}

void index_drop_purged(struct cache_zone *zone)
{
    for (struct cache_shard *shard = zone->shards; shard < zone->shards + CACHE_SHARDS; shard++) {
        pthread_mutex_lock(&shard->lock);
        LIST_FOR(entry, &shard->residents, struct cache_entry, link)
            if (purges_cover(zone->purges, &entry->meta))
                drop_entry(zone, entry->node);
        pthread_mutex_unlock(&shard->lock);
    }
}

bool index_doom(struct cache_zone *zone, const struct cache_digest *digest)
{
    struct place at = enter(zone, digest);
    bool has_file = may_have_file(&at) || (at.node && at.node->blocks);

    if (has_file) {
        make_node(&at)->is_doomed = true;
        drop_entry(zone, at.node);
        zone->purge_count++;
    }
    if (at.node)
        at.node->error = 0;
    leave(&at);
    return has_file;
}

bool index_is_doomed(struct cache_zone *zone, const struct cache_digest *digest)
{
    struct place at = enter(zone, digest);
    bool is_doomed = at.node && at.node->is_doomed;

    leave(&at);
    return is_doomed;
}

uint64_t index_remove(struct cache_zone *zone, const struct cache_digest *digest)
{
    struct place at = enter(zone, digest);
    uint64_t size = 0;

    if (at.node) {
        struct cache_node **link = bucket_of(zone, at.shard, digest);

        while (*link != at.node)
            link = &(*link)->next;
        *link = at.node->next;
        size = (uint64_t)at.node->blocks * DISK_BLOCK;
        set_file(zone, at.node, (struct cache_file){0});
        link_remove(&at.node->link);
        free(at.node);
        at.shard->count--;
        zone->node_count--;
    }
    leave(&at);
    return size;
}

bool index_oldest(struct cache_zone *zone, struct cache_digest *digest, uint64_t *used)
{
    *used = UINT64_MAX;
    for (struct cache_shard *shard = zone->shards; shard < zone->shards + CACHE_SHARDS; shard++) {
        pthread_mutex_lock(&shard->lock);
        const struct cache_node *node = LIST_LAST_ITEM(&shard->nodes, struct cache_node, link);

        if (node && node->used < *used) {
            *used = node->used;
            *digest = node->digest;
        }
        pthread_mutex_unlock(&shard->lock);
    }
    return *used != UINT64_MAX;
}

/* Growth only moves a node to a later bucket, so none is missed while the lock is let go. */
digest_array index_variants(struct cache_zone *zone, const struct cache_digest *primary, struct pool *pool)
{
    struct cache_shard *shard = zone_shard(zone, primary);
    digest_array variants = {0};
    size_t next = 0;

    for (bool more = true; more;) {
        pthread_mutex_lock(&shard->lock);
        for (size_t end = MIN(next + BUCKETS_PER_SLICE, bucket_count(shard)); next < end; next++)
            for (const struct cache_node *node = shard->buckets[next]; node; node = node->next)
                if (memcmp(&node->digest, primary, DIGEST_SHARED) == 0 && !digest_eq(&node->digest, primary))
                    *ARRAY_PUSH(pool, &variants) = node->digest;
        more = next < bucket_count(shard);
        pthread_mutex_unlock(&shard->lock);
    }
    return variants;
}

void index_clear(struct cache_zone *zone)
{
    for (struct cache_shard *shard = zone->shards; shard < zone->shards + CACHE_SHARDS; shard++) {
        LIST_FOR(node, &shard->nodes, struct cache_node, link) {
            drop_entry(zone, node);
            free(node);
        }
        free((void *)shard->buckets);
    }
}
