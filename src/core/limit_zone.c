/* Declares limit zones, and stores their records in shards that each have a lock. */
#include "core/limit_zone.h"

#include "core/hash.h"
#include "core/state.h"

#define SHARDS 16
#define SMALLEST_ZONE (32 * 1024)
/* A longer key is stored as its fingerprint, so that clients cannot fill a zone with a few. */
#define LONGEST_KEY 48

struct limit_shard {
    _Alignas(CACHE_LINE) pthread_mutex_t lock;
    struct table records;
    struct list by_use;                                             /* the least recent first */
    _Alignas(CACHE_LINE) _Atomic uint64_t outcomes[LIMIT_OUTCOMES]; /* by loop, not by key */
};

struct limit_store {
    struct limit_shard shards[SHARDS];
    atomic_size_t used;
};

extern unsigned limit_zone_slot;

const struct conf_name limit_log_levels[] = {
    {"info", LEVEL_INFO}, {"notice", LEVEL_NOTICE}, {"warn", LEVEL_WARN}, {"error", LEVEL_ERROR}, {0},
};

static void init_store(void *state)
{
    struct limit_store *store = state;
    for (unsigned i = 0; i < SHARDS; i++)
        pthread_mutex_init(&store->shards[i].lock, NULL);
}

static void destroy_store(void *state)
{
    struct limit_store *store = state;
    for (struct limit_shard *shard = store->shards; shard < store->shards + SHARDS; shard++) {
        TABLE_FOR(entry, &shard->records) {
            free(entry->value);
        }
        table_clear(&shard->records);
        pthread_mutex_destroy(&shard->lock);
    }
}

static const struct state_kind store_kind = {"limit zone", sizeof(struct limit_store), init_store, destroy_store};

static const char *directive_of(enum limit_kind kind)
{
    return kind == LIMIT_CONNECTIONS ? "limit_conn_zone" : "limit_req_zone";
}

static limit_zone_array *declared_zones(struct conf *cf)
{
    return cycle_shared(cf->cycle, limit_zone_slot, sizeof(limit_zone_array));
}

const limit_zone_array *limit_zones(const struct cycle *cycle)
{
    return cycle->shared[limit_zone_slot];
}

struct limit_zone *limit_zone_use(struct conf *cf, enum limit_kind kind, struct str name)
{
    limit_zone_array *zones = declared_zones(cf);
    ARRAY_FOR(known, zones) {
        if ((*known)->kind == kind && (*known)->realm == cf->scope->realm && str_eq((*known)->name, name))
            return *known;
    }
    struct limit_zone *zone = POOL_NEW(cf->pool, struct limit_zone);
    *zone = (struct limit_zone){kind, cf->scope->realm, pool_str(cf->pool, name), .first_use = cf->node};
    *ARRAY_PUSH(cf->pool, zones) = zone;
    return zone;
}

static bool declare(struct conf *cf, struct limit_zone *zone, struct str key, struct str size_text)
{
    if (zone->key)
        return conf_error(cf, "%s \"%s\" is already bound to key \"%.*s\"", directive_of(zone->kind), zone->name.ptr,
                          STR_ARG(zone->key->source));
    zone->key = template_compile(cf, key);
    if (!zone->key)
        return false;

    int64_t size = size_text.len ? conf_parse_size(size_text) : -1;
    if (size < 0 || !zone->name.len)
        return conf_error(cf, "invalid zone size: expected zone=name:size");
    if (size < SMALLEST_ZONE)
        return conf_error(cf, "zone \"%s\" is too small: the least is 32k", zone->name.ptr);
    zone->size = (size_t)size;

    /* Records mean nothing under another key, so a reload that changes it starts afresh. */
    struct str identity = pool_printf(cf->pool, "%u %u %s %.*s", zone->kind, zone->realm, zone->name.ptr, STR_ARG(key));
    zone->store = state_adopt(cf->cycle, &store_kind, identity);
    return true;
}

struct limit_zone *limit_zone_declare(struct conf *cf, enum limit_kind kind, struct str key, struct str spec)
{
    struct limit_zone *zone = limit_zone_use(cf, kind, str_cut(&spec, ':'));
    return declare(cf, zone, key, spec) ? zone : NULL;
}

static void check_declared(struct conf *cf)
{
    ARRAY_FOR(zone, declared_zones(cf)) {
        if ((*zone)->key)
            continue;
        conf_point_at(cf, (*zone)->first_use);
        conf_error(cf, "unknown %s \"%s\"", directive_of((*zone)->kind), (*zone)->name.ptr);
    }
}

void limit_zone_count(const struct limit_zone *zone, enum limit_outcome outcome)
{
    struct limit_shard *shard = &zone->store->shards[(unsigned)thread_loop_index % SHARDS];
    atomic_fetch_add_explicit(&shard->outcomes[outcome], 1, memory_order_relaxed);
}

uint64_t limit_zone_total(const struct limit_zone *zone, enum limit_outcome outcome)
{
    uint64_t total = 0;
    for (unsigned i = 0; i < SHARDS; i++)
        total += atomic_load_explicit(&zone->store->shards[i].outcomes[outcome], memory_order_relaxed);
    return total;
}

bool limit_place_find(struct limit_place *place, const struct limit_zone *zone, struct context *ctx)
{
    struct str key = template_eval(zone->key, ctx);
    if (!key.len) {
        limit_zone_count(zone, LIMIT_SKIPPED);
        return false;
    }
    struct fingerprint print = hash_fingerprint(key);
    if (key.len > LONGEST_KEY)
        key = pool_str(ctx->pool, str_of((const char *)&print, sizeof(print)));
    *place = (struct limit_place){zone, &zone->store->shards[print.high % SHARDS], key};
    return true;
}

void limit_lock(const struct limit_place *place)
{
    pthread_mutex_lock(&place->shard->lock);
}

void limit_unlock(const struct limit_place *place)
{
    pthread_mutex_unlock(&place->shard->lock);
}

static size_t cost_of(size_t key_len)
{
    return sizeof(struct limit_record) + sizeof(struct table_entry) + key_len;
}

struct limit_record *limit_record_find(const struct limit_place *place)
{
    struct limit_record *record = table_get(&place->shard->records, place->key);
    if (record) {
        link_remove(&record->link);
        list_append(&place->shard->by_use, &record->link);
    }
    return record;
}

struct limit_record *limit_record_oldest(const struct limit_place *place)
{
    return LIST_FIRST_ITEM(&place->shard->by_use, struct limit_record, link);
}

/* Two go for one, so that a zone whose size was lowered shrinks. A shard with nothing to drop overdraws by one. */
static void evict_oldest(const struct limit_place *place)
{
    for (unsigned i = 0; i < 2 && atomic_load(&place->zone->store->used) > place->zone->size; i++) {
        struct limit_record *oldest = limit_record_oldest(place);
        if (oldest)
            limit_record_remove(place, oldest);
    }
}

struct limit_record *limit_record_add(const struct limit_place *place, bool evict)
{
    size_t cost = cost_of(place->key.len);
    if (atomic_fetch_add(&place->zone->store->used, cost) + cost > place->zone->size) {
        if (!evict) {
            atomic_fetch_sub(&place->zone->store->used, cost);
            return NULL;
        }
        evict_oldest(place);
    }

    struct limit_record *record = memory_zeroed(sizeof(*record) + place->key.len);
    record->key_len = (uint8_t)place->key.len;
    memcpy(record->key, place->key.ptr, place->key.len);
    table_put(&place->shard->records, str_of(record->key, record->key_len), record);
    list_append(&place->shard->by_use, &record->link);
    return record;
}

void limit_record_remove(const struct limit_place *place, struct limit_record *record)
{
    table_remove(&place->shard->records, str_of(record->key, record->key_len));
    link_remove(&record->link);
    atomic_fetch_sub(&place->zone->store->used, cost_of(record->key_len));
    free(record);
}

const struct module limit_zone_module = {
    .name = "limit_zone",
    .finish = check_declared,
};
