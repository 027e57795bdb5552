/* Comparing, searching and splitting strings. */
#include "core/str.h"

bool str_ieq(struct str a, struct str b)
{
    if (a.len != b.len)
        return false;
    for (size_t i = 0; i < a.len; i++)
        if (a.ptr[i] != b.ptr[i] && char_lower(a.ptr[i]) != char_lower(b.ptr[i]))
            return false;
    return true;
}

bool str_istarts(struct str s, struct str prefix)
{
    return str_ieq(str_take(s, prefix.len), prefix);
}

int str_compare(struct str a, struct str b)
{
    int order = a.len && b.len ? memcmp(a.ptr, b.ptr, MIN(a.len, b.len)) : 0;

    return order ? order : (a.len > b.len) - (a.len < b.len);
}

static ssize_t offset_in(struct str s, const char *found)
{
    return found ? found - s.ptr : -1;
}

ssize_t str_find_char(struct str s, char c)
{
    return s.len ? offset_in(s, memchr(s.ptr, c, s.len)) : -1;
}

ssize_t str_rfind_char(struct str s, char c)
{
    return s.len ? offset_in(s, memrchr(s.ptr, c, s.len)) : -1;
}

ssize_t str_find(struct str s, struct str needle)
{
    if (!needle.len)
        return 0;
    return s.len ? offset_in(s, memmem(s.ptr, s.len, needle.ptr, needle.len)) : -1;
}

ssize_t str_ifind(struct str s, struct str needle)
{
    for (size_t i = 0; i + needle.len <= s.len; i++)
        if (str_istarts(str_drop(s, i), needle))
            return (ssize_t)i;
    return -1;
}

struct str str_trim(struct str s)
{
    while (s.len && (s.ptr[0] == ' ' || s.ptr[0] == '\t'))
        s = str_drop(s, 1);
    while (s.len && (s.ptr[s.len - 1] == ' ' || s.ptr[s.len - 1] == '\t'))
        s.len--;
    return s;
}

bool str_skip(struct str *s, const char *prefix)
{
    struct str wanted = str_c(prefix);

    if (!str_starts(*s, wanted))
        return false;
    *s = str_drop(*s, wanted.len);
    return true;
}

struct str str_cut(struct str *s, char separator)
{
    struct str whole = *s;
    ssize_t at = str_find_char(whole, separator);

    *s = at < 0 ? STR_NULL : str_drop(whole, (size_t)at + 1);
    return at < 0 ? whole : str_take(whole, (size_t)at);
}

bool str_next_item(struct str *list, char separator, struct str *item)
{
    while (list->len) {
        *item = str_trim(str_cut(list, separator));
        if (item->len)
            return true;
    }
    return false;
}

bool str_has_token(struct str list, struct str token)
{
    for (struct str item; str_next_item(&list, ',', &item);)
        if (str_ieq(item, token))
            return true;
    return false;
}

size_t str_name_length(struct str s)
{
    size_t len = 0;

    while (len < s.len && (char_is_alpha(s.ptr[len]) || char_is_digit(s.ptr[len]) || s.ptr[len] == '_'))
        len++;
    return len;
}

unsigned str_count_climbs(struct str path)
{
    unsigned count = 0;

    while (path.ptr)
        count += str_is(str_cut(&path, '/'), "..");
    return count;
}

static int64_t parse_digits(struct str s, int base)
{
    int64_t value = 0;

    for (size_t i = 0; i < s.len; i++) {
        int digit = char_hex_value(s.ptr[i]);

        if (digit < 0 || digit >= base || __builtin_mul_overflow(value, base, &value) ||
            __builtin_add_overflow(value, digit, &value))
            return -1;
    }
    return s.len ? value : -1;
}

int64_t str_to_number(struct str s)
{
    return parse_digits(s, 10);
}

int64_t str_to_hex(struct str s)
{
    return parse_digits(s, 16);
}
