/* Parsing Cache-Control and CDN-Cache-Control. */
#include "http/cache/control.h"
#include "core/array.h"

static const struct str names[CONTROL_DIRECTIVES] = {
    [CONTROL_MAX_AGE] = STR_INIT("max-age"),
    [CONTROL_S_MAXAGE] = STR_INIT("s-maxage"),
    [CONTROL_STALE_WHILE_REVALIDATE] = STR_INIT("stale-while-revalidate"),
    [CONTROL_STALE_IF_ERROR] = STR_INIT("stale-if-error"),
    [CONTROL_MAX_STALE] = STR_INIT("max-stale"),
    [CONTROL_MIN_FRESH] = STR_INIT("min-fresh"),
    [CONTROL_NO_CACHE] = STR_INIT("no-cache"),
    [CONTROL_NO_STORE] = STR_INIT("no-store"),
    [CONTROL_PRIVATE] = STR_INIT("private"),
    [CONTROL_PUBLIC] = STR_INIT("public"),
    [CONTROL_MUST_REVALIDATE] = STR_INIT("must-revalidate"),
    [CONTROL_PROXY_REVALIDATE] = STR_INIT("proxy-revalidate"),
    [CONTROL_MUST_UNDERSTAND] = STR_INIT("must-understand"),
    [CONTROL_ONLY_IF_CACHED] = STR_INIT("only-if-cached"),
};

int64_t control_parse_seconds(struct str text)
{
    int64_t seconds = text.len ? 0 : -1;

    for (size_t i = 0; i < text.len; i++) {
        if (!char_is_digit(text.ptr[i]))
            return -1;
        seconds = MIN(seconds * 10 + (text.ptr[i] - '0'), CONTROL_FOREVER);
    }
    return seconds;
}

/* A semicolon separates too, as many backends believe. A quote that is never closed hides nothing. */
static struct str next_item(struct str *list, bool *is_sound)
{
    size_t len = 0;

    for (; len < list->len && list->ptr[len] != ',' && list->ptr[len] != ';'; len++) {
        size_t end = len + 1;

        if (list->ptr[len] != '"' || !*is_sound)
            continue;
        while (end < list->len && list->ptr[end] != '"')
            end += list->ptr[end] == '\\' ? 2 : 1;
        *is_sound = end < list->len;
        len = *is_sound ? end : len;
    }
    struct str item = str_trim(str_take(*list, len));

    *list = str_drop(*list, len + 1);
    return item;
}

static uint32_t seconds_of(enum control_directive directive, struct str value)
{
    if (!value.ptr && directive == CONTROL_MAX_STALE)
        return CONTROL_FOREVER;
    if (value.len > 1 && value.ptr[0] == '"' && value.ptr[value.len - 1] == '"')
        value = str_of(value.ptr + 1, value.len - 2);
    return (uint32_t)MAX(control_parse_seconds(value), 0);
}

/* Returns whether the item would pass as a member of a structured dictionary. */
static bool add_item(struct cache_control *control, struct str value)
{
    struct str name = str_cut(&value, '=');
    bool is_sound = field_name_is_valid(name) && (name.ptr[0] == '*' || (name.ptr[0] >= 'a' && name.ptr[0] <= 'z'));

    for (unsigned directive = 0; directive < CONTROL_DIRECTIVES; directive++) {
        if (!str_ieq(str_trim(name), names[directive]) || control_has(control, directive))
            continue;
        control->present |= 1U << directive;
        if (directive < COUNT_OF(control->seconds)) {
            control->seconds[directive] = seconds_of(directive, value);
            is_sound &= control_parse_seconds(value) >= 0;
        }
    }
    return is_sound;
}

static bool add_list(struct cache_control *control, struct str list)
{
    bool quotes_are_sound = true, items_are_sound = list.len > 0;

    while (list.len)
        items_are_sound &= add_item(control, next_item(&list, &quotes_are_sound));
    return quotes_are_sound && items_are_sound;
}

struct cache_control control_of(const struct fields *fields)
{
    struct cache_control control = {0};

    if (fields_has(fields, FIELD_CACHE_CONTROL))
        ARRAY_FOR(field, fields)
            if (field->id == FIELD_CACHE_CONTROL)
                add_list(&control, field->value);
    return control;
}

bool control_for_cdn(const struct fields *fields, struct cache_control *control)
{
    bool is_present = false;

    *control = (struct cache_control){0};
    ARRAY_FOR(field, fields) {
        if (!str_ieq(field->name, STR("CDN-Cache-Control")))
            continue;
        if (!add_list(control, field->value))
            return false;
        is_present = true;
    }
    return is_present;
}
