/* Request targets and host names: checking, decoding and normalising. */
#include "http/uri.h"
#include "core/escape.h"

/* Closes the segment that ends at `*len`, which is dropped if it is "." or "..". Returns whether it was one of
 * those in `*dropped`, and false if it climbs above the root. */
static bool close_segment(const char *path, size_t *len, bool *dropped)
{
    struct str so_far = str_of(path, *len);

    *dropped = true;
    if (str_ends(so_far, STR("/."))) {
        *len -= 1;
    } else if (str_ends(so_far, STR("/.."))) {
        if (*len == 3)
            return false;
        *len = (size_t)str_rfind_char(str_take(so_far, *len - 3), '/') + 1;
    } else {
        *dropped = false;
    }
    return true;
}

static bool normalise(struct pool *pool, struct str raw, bool merge_slashes, struct str *result)
{
    char *path = pool_raw(pool, raw.len + 1);
    size_t len = 0;
    bool dropped;

    for (size_t i = 0; i < raw.len; i++) {
        char c = raw.ptr[i];

        if (c == '%') {
            int64_t code = i + 2 < raw.len ? str_to_hex(str_of(raw.ptr + i + 1, 2)) : -1;

            if (code <= 0)
                return false;
            c = (char)code;
            i += 2;
        }
        if (c == '/' && len) {
            if (!close_segment(path, &len, &dropped))
                return false;
            if (dropped || (merge_slashes && path[len - 1] == '/'))
                continue;
        }
        path[len++] = c;
    }
    if (!close_segment(path, &len, &dropped))
        return false;
    path[len] = '\0';
    *result = str_of(path, len);
    return true;
}

bool uri_parse(struct pool *pool, struct str target, bool merge_slashes, struct uri_parts *parts)
{
    bool is_plain = true;
    size_t end = 0;

    *parts = (struct uri_parts){0};
    if (!target.len || target.ptr[0] != '/')
        return false;
    for (; end < target.len && target.ptr[end] != '?' && target.ptr[end] != '#'; end++) {
        char c = target.ptr[end];

        if (c == '\0')
            return false;
        parts->was_escaped |= c == '%' || c == '+';
        if (c == '%' || ((c == '.' || c == '/') && end && target.ptr[end - 1] == '/'))
            is_plain = false;
    }
    if (end < target.len && target.ptr[end] == '?') {
        struct str rest = str_drop(target, end + 1);

        parts->args = str_cut(&rest, '#');
    }
    parts->path = str_take(target, end);
    return is_plain || normalise(pool, parts->path, merge_slashes, &parts->path);
}

bool uri_is_unsafe(struct str path)
{
    return str_find_char(path, '\0') >= 0 || str_count_climbs(path);
}

bool uri_became_unsafe(struct str path, struct str written)
{
    return str_find_char(path, '\0') >= 0 || str_count_climbs(path) > str_count_climbs(written);
}

bool uri_parse_internal(struct pool *pool, struct str uri, struct uri_parts *parts)
{
    struct str path = str_cut(&uri, '?');

    parts->args = uri;
    parts->was_escaped = str_find_char(path, '%') >= 0;
    parts->path = parts->was_escaped ? unescaped(pool, path) : path;
    return parts->path.len && !uri_is_unsafe(parts->path);
}

static bool is_host_char(char c, bool in_brackets)
{
    return char_is_alpha(c) || char_is_digit(c) || c == '.' || c == '-' ||
           (c && strchr(in_brackets ? ":_~!$&'()*+,;=" : "%_~!$&'()*+,;=", c));
}

bool uri_parse_host(struct pool *pool, struct str authority, struct str *host, struct str *port)
{
    bool in_brackets = str_starts(authority, STR("[")), has_upper = false;
    size_t end = in_brackets;

    for (; end < authority.len && is_host_char(authority.ptr[end], in_brackets); end++) {
        if (authority.ptr[end] == '.' && end && authority.ptr[end - 1] == '.')
            return false;
        has_upper |= authority.ptr[end] != char_lower(authority.ptr[end]);
    }
    if (in_brackets && (end == authority.len || authority.ptr[end++] != ']'))
        return false;
    struct str name = str_take(authority, end), rest = str_drop(authority, end);

    if (rest.len && (!str_skip(&rest, ":") || (rest.len && (uint64_t)str_to_number(rest) > UINT16_MAX)))
        return false;
    if (str_ends(name, STR(".")))
        name.len--;
    *host = has_upper ? pool_lower(pool, name) : name;
    *port = rest.len ? rest : STR_NULL;
    return name.len > 0;
}

struct str uri_argument(struct str args, struct str name)
{
    while (args.len) {
        struct str value = str_cut(&args, '&');

        if (str_ieq(str_cut(&value, '='), name) && value.ptr)
            return value;
    }
    return STR_NULL;
}
