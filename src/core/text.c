/* The one string builder. There is always room for a NUL beyond `capacity`. */
#include "core/text.h"

#include <stdio.h>

/* Returns how many of `more` bytes now fit. */
static size_t make_room(struct text *text, size_t more)
{
    if (more <= text->capacity - text->len)
        return more;
    if (!text->pool) {
        text->truncated = true;
        return text->capacity - text->len;
    }
    text->capacity = MAX(MAX(text->capacity * 2, text->len + more), 63);
    char *larger = pool_raw(text->pool, text->capacity + 1);
    text->ptr = text->len ? memcpy(larger, text->ptr, text->len) : larger;
    return more;
}

void text_add_slowly(struct text *text, struct str s)
{
    size_t len = make_room(text, s.len);

    if (len)
        memcpy(text->ptr + text->len, s.ptr, len);
    text->len += len;
}

static inline void add_digits(struct text *text, uint64_t number, unsigned base)
{
    char digits[20];
    size_t start = sizeof digits;

    do {
        digits[--start] = "0123456789abcdef"[number % base];
        number /= base;
    } while (number);
    text_add(text, str_of(digits + start, sizeof digits - start));
}

void text_number(struct text *text, uint64_t number)
{
    add_digits(text, number, 10);
}

void text_hex_number(struct text *text, uint64_t number)
{
    add_digits(text, number, 16);
}

void text_seconds(struct text *text, uint64_t ms)
{
    const char fraction[] = {'.', (char)('0' + ms / 100 % 10), (char)('0' + ms / 10 % 10), (char)('0' + ms % 10)};

    text_number(text, ms / 1000);
    text_add(text, str_of(fraction, sizeof fraction));
}

void text_vprintf(struct text *text, const char *format, va_list args)
{
    size_t room = text->capacity - text->len;
    va_list again;

    va_copy(again, args);
    int needed = vsnprintf(text->ptr ? text->ptr + text->len : NULL, text->ptr ? room + 1 : 0, format, args);
    if (needed > 0) {
        size_t len = make_room(text, (size_t)needed);

        if (len > room)
            vsnprintf(text->ptr + text->len, len + 1, format, again);
        text->len += len;
    }
    va_end(again);
}

void text_printf(struct text *text, const char *format, ...)
{
    va_list args;

    va_start(args, format);
    text_vprintf(text, format, args);
    va_end(args);
}

struct str text_str(struct text *text)
{
    if (!text->ptr)
        return STR("");
    text->ptr[text->len] = '\0';
    return str_of(text->ptr, text->len);
}
