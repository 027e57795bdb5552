/* Named caches of sessions and of OCSP verdicts. */
#include "event/tls/cache.h"

#include "core/state.h"
#include "event/tls/lru.h"
#include "event/tls/material.h"

#include <pthread.h>

#define BUILTIN_SESSIONS 20480
#define BYTES_PER_SESSION 256

struct tls_cache {
    pthread_mutex_t lock;
    struct lru entries;
    size_t capacity;
};

struct cache_entry {
    struct lru_entry entry;
    size_t len;
    char value[];
};

static void wipe_entry(struct lru_entry *entry)
{
    struct cache_entry *cached = CONTAINER_OF(entry, struct cache_entry, entry);
    explicit_bzero(cached->value, cached->len);
}

static void init_cache(void *state)
{
    struct tls_cache *cache = state;
    pthread_mutex_init(&cache->lock, NULL);
    cache->entries.empty = wipe_entry;
}

static void destroy_cache(void *state)
{
    struct tls_cache *cache = state;
    lru_clear(&cache->entries);
    pthread_mutex_destroy(&cache->lock);
}

static const struct state_kind session_kind = {"ssl sessions", sizeof(struct tls_cache), init_cache, destroy_cache};
static const struct state_kind ocsp_kind = {"ssl ocsp", sizeof(struct tls_cache), init_cache, destroy_cache};

static struct tls_cache *declare(struct conf *cf, const struct state_kind *kind, struct str name, size_t bytes)
{
    struct tls_load *load = tls_load_of(cf);
    struct tls_cache *cache = state_adopt(cf->cycle, kind, name);
    ARRAY_FOR(known, &load->cache_sizes) {
        if (known->cache != cache)
            continue;
        if (known->bytes == bytes)
            return cache;
        conf_error(cf, "the size %zu of shared memory zone \"%.*s\" conflicts with already declared size %zu", bytes,
                   STR_ARG(name), known->bytes);
        return NULL;
    }
    *ARRAY_PUSH(cf->pool, &load->cache_sizes) = (struct cache_size){cache, bytes};
    return cache;
}

static struct tls_cache *declare_shared(struct conf *cf, const struct state_kind *kind, struct str arg)
{
    struct str rest = arg;
    struct str name = str_skip(&rest, "shared:") ? str_cut(&rest, ':') : STR_NULL;
    int64_t bytes = name.len && rest.len ? conf_parse_size(rest) : -1;
    if (bytes > 0)
        return declare(cf, kind, name, (size_t)bytes);
    conf_invalid(cf, arg);
    return NULL;
}

bool tls_set_session_cache(struct conf *cf, void *field)
{
    struct tls_session_cache *sessions = field;
    int64_t builtin = 0;
    *sessions = (struct tls_session_cache){0};
    for (unsigned i = 0; i < cf->count; i++) {
        struct str arg = cf->args[i];
        if (str_is(arg, "off") || str_is(arg, "none")) {
            sessions->is_prohibited = str_is(arg, "off");
        } else if (str_is(arg, "builtin")) {
            builtin = BUILTIN_SESSIONS;
        } else if (str_skip(&arg, "builtin:")) {
            builtin = str_to_number(arg);
            if (builtin < 0 || builtin > INT32_MAX)
                return conf_invalid(cf, cf->args[i]);
        } else {
            sessions->cache = declare_shared(cf, &session_kind, arg);
            if (!sessions->cache)
                return false;
        }
    }
    if (builtin && !sessions->cache)
        sessions->cache = declare(cf, &session_kind, pool_join(cf->pool, STR(":"), pool_number(cf->pool, builtin)),
                                  (size_t)builtin * BYTES_PER_SESSION);
    return true;
}

bool tls_set_ocsp_cache(struct conf *cf, void *field)
{
    struct tls_cache **cache = field;
    bool is_off = str_is(cf->args[0], "off");
    *cache = is_off ? NULL : declare_shared(cf, &ocsp_kind, cf->args[0]);
    return is_off || *cache;
}

void tls_caches_start(const struct cycle *cycle)
{
    ARRAY_FOR(size, &tls_loaded(cycle)->cache_sizes) {
        pthread_mutex_lock(&size->cache->lock);
        size->cache->capacity = size->bytes;
        pthread_mutex_unlock(&size->cache->lock);
    }
}

void tls_cache_put(struct tls_cache *cache, struct str key, struct str value, time_t seconds)
{
    struct cache_entry *cached =
        lru_entry_create(sizeof(*cached) + value.len, key, clock_now() + (uint64_t)seconds * 1000);
    cached->entry.weight = sizeof(*cached) + value.len + key.len;
    cached->len = value.len;
    memcpy(cached->value, value.ptr, value.len);
    pthread_mutex_lock(&cache->lock);
    lru_add(&cache->entries, &cached->entry, cache->capacity);
    pthread_mutex_unlock(&cache->lock);
}

size_t tls_cache_get(struct tls_cache *cache, struct str key, void *out, size_t size)
{
    pthread_mutex_lock(&cache->lock);
    struct lru_entry *entry = lru_find(&cache->entries, key);
    const struct cache_entry *cached = entry ? CONTAINER_OF(entry, struct cache_entry, entry) : NULL;
    size_t len = cached && cached->len <= size ? cached->len : 0;
    if (len && out)
        memcpy(out, cached->value, len);
    pthread_mutex_unlock(&cache->lock);
    return len;
}
