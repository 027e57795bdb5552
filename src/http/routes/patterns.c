/* nghttpx's pattern rules, on hash tables. */
#include "http/routes/patterns.h"

/* The patterns of one host that start with the same path P. */
struct path_entry {
    const struct route *exact;     /* P, which covers its subtree if it ends with a slash */
    const struct route *directory; /* P and a slash */
    const struct route *wildcard;  /* P and a star */
};

static void *entry_in(struct table *table, struct pool *pool, struct str key, size_t size)
{
    void *entry = table_get(table, key);

    table->pool = pool;
    if (!entry)
        table_put(table, key, entry = pool_alloc(pool, size));
    return entry;
}

static void note_length(struct affixes *affixes, struct pool *pool, size_t len)
{
    size_t place = 0;

    while (place < affixes->lengths.count && affixes->lengths.items[place] > len)
        place++;
    if (place < affixes->lengths.count && affixes->lengths.items[place] == len)
        return;
    ARRAY_PUSH(pool, &affixes->lengths);
    size_t *at = affixes->lengths.items + place;

    memmove(at + 1, at, (affixes->lengths.count - 1 - place) * sizeof *at);
    *at = len;
}

static struct path_entry *path_entry(struct affixes *paths, struct pool *pool, struct str path)
{
    return entry_in(&paths->entries, pool, path, sizeof(struct path_entry));
}

static void add_path(struct affixes *paths, struct pool *pool, struct str path, const struct route *route)
{
    struct str stem = str_take(path, path.len - 1);

    if (str_ends(path, STR("*"))) {
        path_entry(paths, pool, stem)->wildcard = route;
        note_length(paths, pool, stem.len);
        return;
    }
    path_entry(paths, pool, path)->exact = route;
    if (!str_ends(path, STR("/")))
        return;
    note_length(paths, pool, path.len);
    if (stem.len)
        path_entry(paths, pool, stem)->directory = route;
}

void patterns_add(struct patterns *patterns, struct pool *pool, struct str pattern, const struct route *route)
{
    struct str host = str_take(pattern, (size_t)str_find_char(pattern, '/')), path = str_drop(pattern, host.len);
    struct affixes *paths = &patterns->any_host;

    if (str_skip(&host, "*")) {
        paths = entry_in(&patterns->host_suffixes.entries, pool, host, sizeof *paths);
        note_length(&patterns->host_suffixes, pool, host.len);
    } else if (host.len) {
        paths = entry_in(&patterns->hosts, pool, host, sizeof *paths);
    }
    add_path(paths, pool, path, route);
}

static const struct route *match_path(const struct affixes *paths, struct str path)
{
    const struct path_entry *entry = paths ? table_get(&paths->entries, path) : NULL;

    if (entry && (entry->exact || entry->directory))
        return entry->exact ? entry->exact : entry->directory;
    for (size_t i = 0; paths && i < paths->lengths.count; i++) {
        size_t len = paths->lengths.items[i];

        entry = len < path.len ? table_get(&paths->entries, str_take(path, len)) : NULL;
        if (entry && entry->wildcard)
            return entry->wildcard;
        if (entry && entry->exact && path.ptr[len - 1] == '/')
            return entry->exact;
    }
    return NULL;
}

const struct route *patterns_match(const struct patterns *patterns, struct str host, struct str path)
{
    const struct route *route = match_path(table_get(&patterns->hosts, host), path);

    for (size_t i = 0; !route && i < patterns->host_suffixes.lengths.count; i++) {
        size_t len = patterns->host_suffixes.lengths.items[i];

        if (len < host.len)
            route = match_path(table_get(&patterns->host_suffixes.entries, str_drop(host, host.len - len)), path);
    }
    return route ? route : match_path(&patterns->any_host, path);
}
