/* The store behind open_file_cache. */
#include "http/file_cache.h"

#include "core/table.h"

#define CONTENT_LIMIT ((size_t)32 * 1024 * 1024)
#define DEFAULT_INACTIVE_SECONDS 60

struct file_cache_conf {
    size_t max;
    uint64_t inactive_ms;
    unsigned local;
};

struct file_cache {
    const struct file_cache_conf *conf;
    struct table entries;
    struct list by_use; /* the most recent first */
    size_t content_size;
    struct timer sweep;
};

static size_t content_size(const struct open_file *file)
{
    return file && file->block.kind == BLOCK_MEMORY ? file->size : 0;
}

static void empty_entry(struct file_cache *cache, struct cached_file *entry)
{
    cache->content_size -= content_size(entry->file);
    if (entry->file)
        block_release(&entry->file->block);
    entry->file = NULL;
    entry->error = 0;
}

static void remove_entry(struct file_cache *cache, struct cached_file *entry)
{
    empty_entry(cache, entry);
    table_remove(&cache->entries, str_of(entry->path, entry->path_len));
    link_remove(&entry->link);
    free(entry);
}

static struct cached_file *least_used(const struct file_cache *cache)
{
    return LIST_LAST_ITEM(&cache->by_use, struct cached_file, link);
}

static void sweep(struct timer *timer)
{
    struct file_cache *cache = CONTAINER_OF(timer, struct file_cache, sweep);
    for (struct cached_file *entry; (entry = least_used(cache));) {
        uint64_t idle = clock_now() - entry->used_at;
        if (idle < cache->conf->inactive_ms) {
            timer_set(timer, cache->conf->inactive_ms - idle);
            return;
        }
        remove_entry(cache, entry);
    }
}

static void destroy_cache(void *local)
{
    struct file_cache *cache = local;
    timer_stop(&cache->sweep);
    LIST_FOR(entry, &cache->by_use, struct cached_file, link)
        remove_entry(cache, entry);
    table_clear(&cache->entries);
    free(cache);
}

struct file_cache *file_cache_of(const struct cycle *cycle, const struct file_cache_conf *conf)
{
    void **local = cycle_local(cycle, conf->local);
    if (!*local) {
        struct file_cache *cache = NEW(struct file_cache);
        cache->conf = conf;
        cache->sweep.fire = sweep;
        *local = cache;
    }
    return *local;
}

static void count_use(struct file_cache *cache, struct cached_file *entry)
{
    entry->uses++;
    entry->used_at = clock_now();
    link_remove(&entry->link);
    list_prepend(&cache->by_use, &entry->link);
}

static bool same_manner(const struct file_manner *a, const struct file_manner *b)
{
    return a->symlinks == b->symlinks && a->trusted == b->trusted && a->directio == b->directio &&
           a->sendfile == b->sendfile;
}

struct cached_file *file_cache_use(struct file_cache *cache, struct str path, const struct file_manner *manner,
                                   uint64_t valid_ms)
{
    struct cached_file *entry = table_get(&cache->entries, path);
    if (!entry)
        return NULL;
    if (clock_now() - entry->filled_at >= valid_ms || !same_manner(&entry->manner, manner))
        empty_entry(cache, entry);
    count_use(cache, entry);
    return entry;
}

struct cached_file *file_cache_add(struct file_cache *cache, struct str path)
{
    if (cache->entries.count >= cache->conf->max)
        remove_entry(cache, least_used(cache));
    struct cached_file *entry = memory_zeroed(sizeof(*entry) + path.len);
    entry->path_len = path.len;
    memcpy(entry->path, path.ptr, path.len);
    table_put(&cache->entries, str_of(entry->path, path.len), entry);
    count_use(cache, entry);
    if (!timer_is_set(&cache->sweep))
        timer_set(&cache->sweep, cache->conf->inactive_ms);
    return entry;
}

void file_cache_fill(struct file_cache *cache, struct cached_file *entry, const struct file_manner *manner,
                     struct open_file *file, int error)
{
    empty_entry(cache, entry);
    if (file)
        block_hold(&file->block);
    cache->content_size += content_size(file);
    entry->file = file;
    entry->error = error;
    entry->manner = *manner;
    entry->filled_at = clock_now();
}

bool file_cache_has_memory(const struct file_cache *cache)
{
    return cache->content_size < CONTENT_LIMIT;
}

bool file_cache_set(struct conf *cf, void *field)
{
    const struct file_cache_conf **own = field;
    int64_t max = 0, inactive = DEFAULT_INACTIVE_SECONDS;
    *own = NULL;
    for (unsigned i = 0; i < cf->count; i++) {
        struct str arg = cf->args[i];
        if (str_is(arg, "off"))
            return true;
        bool good = false;
        if (str_skip(&arg, "max=")) {
            max = str_to_number(arg);
            good = max > 0;
        } else if (str_skip(&arg, "inactive=")) {
            inactive = conf_parse_seconds(arg);
            good = inactive >= 0;
        }
        if (!good)
            return conf_invalid(cf, cf->args[i]);
    }
    if (!max)
        return conf_error(cf, "\"open_file_cache\" must have the \"max\" parameter");
    struct file_cache_conf *conf = POOL_NEW(cf->pool, struct file_cache_conf);
    *conf =
        (struct file_cache_conf){(size_t)max, (uint64_t)inactive * 1000, cycle_reserve_local(cf->cycle, destroy_cache)};
    *own = conf;
    return true;
}
