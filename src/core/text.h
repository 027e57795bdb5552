/* The one string builder. It grows inside a pool; without a pool it fills a fixed buffer and drops the excess. */
#pragma once

#include "core/pool.h"

struct text {
    char *ptr;
    size_t len, capacity;
    struct pool *pool;
    bool truncated;
};

#define TEXT_IN(a_pool) ((struct text){.pool = (a_pool)})
/* Starts in the char array `buffer`, and moves to `a_pool`, which may be NULL, when that is full. */
#define TEXT_ON(buffer, a_pool) ((struct text){.ptr = (buffer), .capacity = sizeof(buffer) - 1, .pool = (a_pool)})

void text_add_slowly(struct text *text, struct str s);

static inline void text_add(struct text *text, struct str s)
{
    if (UNLIKELY(s.len > text->capacity - text->len)) {
        text_add_slowly(text, s);
    } else if (s.len) {
        memcpy(text->ptr + text->len, s.ptr, s.len);
        text->len += s.len;
    }
}

static inline void text_char(struct text *text, char c)
{
    text_add(text, str_of(&c, 1));
}

void text_number(struct text *text, uint64_t number);
void text_hex_number(struct text *text, uint64_t number);
/* Milliseconds as seconds with three decimals. */
void text_seconds(struct text *text, uint64_t ms);
void text_printf(struct text *text, const char *format, ...) PRINTF(2, 3);
void text_vprintf(struct text *text, const char *format, va_list args) PRINTF(2, 0);

/* The text so far, NUL-terminated and never absent. */
struct str text_str(struct text *text);
