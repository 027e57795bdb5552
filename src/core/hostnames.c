/* Host names and wildcards in three tables. A wildcard's key is its fixed part, with the dot next to the "*". */
#include "core/hostnames.h"

static struct str lasting_lower_case(struct hostnames *names, struct str pattern)
{
    names->exact.pool = names->leading.pool = names->trailing.pool = names->pool;
    return pool_lower(names->pool, pattern);
}

enum hostnames_result hostnames_add(struct hostnames *names, struct str pattern, void *value)
{
    struct str key = lasting_lower_case(names, pattern), bare = STR_NULL;
    struct table *table = &names->exact;
    if (key.len > 1 && key.ptr[0] == '.') {
        table = &names->leading;
        bare = str_drop(key, 1);
    } else if (key.len > 2 && str_starts(key, STR("*."))) {
        table = &names->leading;
        key = str_drop(key, 1);
    } else if (key.len > 2 && str_ends(key, STR(".*"))) {
        table = &names->trailing;
        key.len--;
    }
    if (str_find_char(key, '*') >= 0 || str_find_char(key, '\0') >= 0 || str_find(key, STR("..")) >= 0)
        return HOSTNAME_INVALID;
    if (table_get(table, key) || (bare.ptr && table_get(&names->exact, bare)))
        return HOSTNAME_CONFLICT;
    table_put(table, key, value);
    if (bare.ptr)
        table_put(&names->exact, bare, value);
    return HOSTNAME_ADDED;
}

/* No host name is longer, so a long string of dots costs no more than a name does. */
#define MAX_WILDCARD_LENGTH 255

void *hostnames_find(const struct hostnames *names, struct str name)
{
    void *value = table_get(&names->exact, name);
    size_t longest = MIN(name.len, MAX_WILDCARD_LENGTH);
    for (size_t start = name.len - longest; !value && names->leading.count && start < name.len; start++)
        if (name.ptr[start] == '.')
            value = table_get(&names->leading, str_drop(name, start));
    for (size_t len = longest; !value && names->trailing.count && len > 0; len--)
        if (name.ptr[len - 1] == '.' && len < name.len)
            value = table_get(&names->trailing, str_take(name, len));
    return value;
}
