/* Strings as pointer and length. A str owns nothing and need not end in NUL. A NULL pointer means "absent". */
#pragma once

#include "core/macros.h"

#include <string.h>
#include <sys/types.h>

struct str {
    const char *ptr;
    size_t len;
};

#define STR(literal) ((struct str){"" literal, sizeof(literal) - 1})
/* The same, for static initialisers. */
#define STR_INIT(literal)                                                                                              \
    {                                                                                                                  \
        "" literal, sizeof(literal) - 1                                                                                \
    }
#define STR_NULL ((struct str){NULL, 0})
/* The two arguments of a "%.*s". */
#define STR_ARG(s) (int)(s).len, (s).ptr ? (s).ptr : ""

static inline struct str str_of(const char *ptr, size_t len)
{
    return (struct str){ptr, len};
}

static inline struct str str_c(const char *text)
{
    return (struct str){text, text ? strlen(text) : 0};
}

/* The first `count` bytes, or all if there are fewer. */
static inline struct str str_take(struct str s, size_t count)
{
    return (struct str){s.ptr, MIN(s.len, count)};
}

/* What follows the first `count` bytes. */
static inline struct str str_drop(struct str s, size_t count)
{
    count = MIN(s.len, count);
    return (struct str){count ? s.ptr + count : s.ptr, s.len - count};
}

static inline bool str_eq(struct str a, struct str b)
{
    return a.len == b.len && (a.len == 0 || memcmp(a.ptr, b.ptr, a.len) == 0);
}

static inline bool str_is(struct str s, const char *text)
{
    return str_eq(s, str_c(text));
}

static inline bool str_starts(struct str s, struct str prefix)
{
    return str_eq(str_take(s, prefix.len), prefix);
}

static inline bool str_ends(struct str s, struct str suffix)
{
    return s.len >= suffix.len && str_eq(str_drop(s, s.len - suffix.len), suffix);
}

static inline char char_lower(char c)
{
    return c >= 'A' && c <= 'Z' ? (char)(c | 0x20) : c;
}

static inline char char_upper(char c)
{
    return c >= 'a' && c <= 'z' ? (char)(c & ~0x20) : c;
}

static inline bool char_is_digit(char c)
{
    return c >= '0' && c <= '9';
}

static inline bool char_is_alpha(char c)
{
    return (c | 0x20) >= 'a' && (c | 0x20) <= 'z';
}

/* 0 to 15, or -1. */
static inline int char_hex_value(char c)
{
    if (char_is_digit(c))
        return c - '0';
    return (c | 0x20) >= 'a' && (c | 0x20) <= 'f' ? (c | 0x20) - 'a' + 10 : -1;
}

/* The "i" forms ignore ASCII case. */
bool str_ieq(struct str a, struct str b);
bool str_istarts(struct str s, struct str prefix);
int str_compare(struct str a, struct str b);

/* These return an offset, or -1. */
ssize_t str_find_char(struct str s, char c);
ssize_t str_rfind_char(struct str s, char c);
ssize_t str_find(struct str s, struct str needle);
ssize_t str_ifind(struct str s, struct str needle);

/* Without leading and trailing spaces and tabs. */
struct str str_trim(struct str s);

/* Removes `prefix` from `*s` if it is there, as in `if (str_skip(&arg, "weight="))`. */
bool str_skip(struct str *s, const char *prefix);

/* Returns what precedes the first `separator` and leaves the rest in `*s`. Without one it returns
 * everything and leaves STR_NULL. */
struct str str_cut(struct str *s, char separator);

/* Takes the next non-empty, trimmed item of a separated list; false at the end. */
bool str_next_item(struct str *list, char separator, struct str *item);

/* Whether a comma-separated list holds `token`, ignoring case. */
bool str_has_token(struct str list, struct str token);

/* How many letters, digits and underscores it starts with. */
size_t str_name_length(struct str s);

/* How many names in a path are "..". */
unsigned str_count_climbs(struct str path);

/* Digits only. These return -1 for anything else, and on overflow. */
int64_t str_to_number(struct str s);
int64_t str_to_hex(struct str s);

/* As nginx's conditions: neither empty nor "0". */
static inline bool str_is_true(struct str s)
{
    return s.len > 1 || (s.len == 1 && s.ptr[0] != '0');
}
