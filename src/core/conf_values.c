/* The setters for plain values, and the notations for sizes and times. */
#include "core/conf_loader.h"
#include "core/suggest.h"
#include "core/template.h"

#define SECOND_MS INT64_C(1000)
#define DAY_MS (SECOND_MS * 60 * 60 * 24)

static const struct time_unit {
    const char *suffix;
    int64_t ms;
} time_units[] = {
    {"y", 365 * DAY_MS},     {"M", 30 * DAY_MS},    {"w", 7 * DAY_MS}, {"d", DAY_MS},
    {"h", 3600 * SECOND_MS}, {"m", 60 * SECOND_MS}, {"s", SECOND_MS},  {"ms", 1},
};

static struct str take_while(struct str *text, bool (*belongs)(char c))
{
    size_t len = 0;
    while (len < text->len && belongs(text->ptr[len]))
        len++;
    struct str taken = str_take(*text, len);
    *text = str_drop(*text, len);
    return taken;
}

int64_t conf_parse_size(struct str text)
{
    int64_t number = str_to_number(take_while(&text, char_is_digit));
    if (number < 0 || !text.len)
        return number;
    ssize_t unit = text.len == 1 ? str_find_char(STR("kmg"), char_lower(text.ptr[0])) : -1;
    if (unit < 0 || __builtin_mul_overflow(number, INT64_C(1) << (10 * (unit + 1)), &number))
        return -1;
    return number;
}

/* Units come from the largest to the smallest, each once, and none is finer than the result's. */
static int64_t parse_time(struct str text, int64_t result_ms)
{
    const struct time_unit *unit = time_units, *end = time_units + COUNT_OF(time_units);
    int64_t total = 0;
    do {
        int64_t number = str_to_number(take_while(&text, char_is_digit));
        struct str suffix = take_while(&text, char_is_alpha);
        while (unit < end && !str_is(suffix.len ? suffix : STR("s"), unit->suffix))
            unit++;
        if (number < 0 || unit == end || unit->ms < result_ms ||
            __builtin_mul_overflow(number, unit->ms / result_ms, &number) ||
            __builtin_add_overflow(total, number, &total))
            return -1;
        unit = suffix.len ? unit + 1 : end;
        text = str_trim(text);
    } while (text.len);
    return total;
}

int64_t conf_parse_msec(struct str text)
{
    return parse_time(text, 1);
}

int64_t conf_parse_seconds(struct str text)
{
    return parse_time(text, SECOND_MS);
}

const struct conf_name *conf_find_name(const struct conf_name *names, struct str text)
{
    for (; names->name; names++)
        if (str_ieq(text, str_c(names->name)))
            return names;
    return NULL;
}

static bool refuse_value(struct conf *cf, struct str arg, const char *expected)
{
    return conf_error(cf, "\"%s\" directive invalid value \"%.*s\" (expected %s)", cf->node->name.ptr, STR_ARG(arg),
                      expected);
}

static bool refuse_name(struct conf *cf, struct str arg, const struct conf_name *names)
{
    struct pool *pool = cf->loader->scratch;
    struct suggestion suggestion = {arg};
    struct text choices = TEXT_IN(pool);
    for (const struct conf_name *name = names; name->name; name++) {
        suggestion_offer(&suggestion, str_c(name->name));
        text_printf(&choices, "%s\"%s\"", name == names ? "" : name[1].name ? ", " : " or ", name->name);
    }
    return conf_error(cf, "invalid value \"%.*s\" in \"%s\" directive, it must be %s%s", STR_ARG(arg),
                      cf->node->name.ptr, text_str(&choices).ptr, suggestion_text(&suggestion, pool, ""));
}

bool conf_set_flag(struct conf *cf, void *field)
{
    static const struct conf_name names[] = {{"on", true}, {"off", false}, {0}};
    const struct conf_name *name = conf_find_name(names, cf->args[0]);
    if (!name)
        return refuse_name(cf, cf->args[0], names);
    *(bool *)field = name->value;
    return true;
}

bool conf_set_number(struct conf *cf, void *field)
{
    const struct conf_value *value = &cf->directive->value;
    int64_t most = value->min || value->max ? value->max : INT64_MAX;
    struct str digits = cf->args[0];
    bool is_negative = value->min < 0 && str_skip(&digits, "-");
    int64_t number = str_to_number(digits);
    if (number < 0)
        return conf_error(cf, "\"%s\" directive invalid number \"%s\"", cf->node->name.ptr, cf->args[0].ptr);
    if (is_negative)
        number = -number;
    if (number < value->min && most == INT64_MAX)
        return conf_error(cf, "value must be equal to or greater than %lld", (long long)value->min);
    if (number < value->min || number > most)
        return conf_error(cf, "value must be between %lld and %lld", (long long)value->min, (long long)most);
    *(int64_t *)field = number;
    return true;
}

bool conf_set_size(struct conf *cf, void *field)
{
    int64_t size = conf_parse_size(cf->args[0]);
    if (size < 0)
        return refuse_value(cf, cf->args[0], "a size, such as 512, 16k, 10m or 1g");
    *(size_t *)field = (size_t)size;
    return true;
}

bool conf_set_msec(struct conf *cf, void *field)
{
    int64_t ms = conf_parse_msec(cf->args[0]);
    if (ms < 0)
        return refuse_value(cf, cf->args[0], "a time, such as 500ms, 30s or 1h30m");
    *(uint64_t *)field = (uint64_t)ms;
    return true;
}

bool conf_set_seconds(struct conf *cf, void *field)
{
    int64_t seconds = conf_parse_seconds(cf->args[0]);
    if (seconds < 0)
        return refuse_value(cf, cf->args[0], "a time in whole seconds, such as 30s, 1h30m or 7d");
    *(time_t *)field = (time_t)seconds;
    return true;
}

bool conf_set_str(struct conf *cf, void *field)
{
    *(struct str *)field = cf->args[0];
    return true;
}

bool conf_set_strs(struct conf *cf, void *field)
{
    str_array *strings = field;
    for (unsigned i = 0; i < cf->count; i++)
        *ARRAY_PUSH(cf->pool, strings) = cf->args[i];
    return true;
}

bool conf_set_path(struct conf *cf, void *field)
{
    *(struct str *)field = cf->args[0].len ? conf_file_path(cf, cf->args[0]) : cf->args[0];
    return true;
}

bool conf_set_enum(struct conf *cf, void *field)
{
    const struct conf_name *names = cf->directive->value.names, *name = conf_find_name(names, cf->args[0]);
    if (!name)
        return refuse_name(cf, cf->args[0], names);
    *(unsigned *)field = name->value;
    return true;
}

bool conf_set_bits(struct conf *cf, void *field)
{
    const struct conf_name *names = cf->directive->value.names;
    unsigned *bits = field;
    for (unsigned i = 0; i < cf->count; i++) {
        const struct conf_name *name = conf_find_name(names, cf->args[i]);
        if (!name)
            return refuse_name(cf, cf->args[i], names);
        *bits |= name->value;
    }
    return true;
}

bool conf_set_template(struct conf *cf, void *field)
{
    const struct template *template = template_compile(cf, cf->args[0]);
    *(const struct template **)field = template;
    return template != NULL;
}

bool conf_set_templates(struct conf *cf, void *field)
{
    template_array *templates = field;
    for (unsigned i = 0; i < cf->count; i++) {
        const struct template *template = template_compile(cf, cf->args[i]);
        if (!template)
            return false;
        *ARRAY_PUSH(cf->pool, templates) = template;
    }
    return true;
}

bool conf_set_buffers(struct conf *cf, void *field)
{
    int64_t count = str_to_number(cf->args[0]), size = conf_parse_size(cf->args[1]), total;
    if (count <= 0)
        return refuse_value(cf, cf->args[0], "a number of buffers, from 1");
    if (size <= 0 || __builtin_mul_overflow(count, size, &total))
        return refuse_value(cf, cf->args[1], "a buffer size, such as 8k");
    *(struct conf_buffers *)field = (struct conf_buffers){count, (size_t)size};
    return true;
}

bool conf_set_directory(struct conf *cf, void *field)
{
    struct str path = conf_prefix_path(cf, cf->is_default ? str_c(cf->directive->fallback) : cf->args[0]);
    if (path.len > 1 && str_ends(path, STR("/")))
        path = pool_str(cf->pool, str_take(path, path.len - 1));
    *(struct str *)field = path;
    if (cf->is_default) {
        *ARRAY_PUSH(cf->loader->scratch, &cf->loader->default_directories) =
            (struct default_directory){cf->loader->slot, (size_t)((char *)field - (char *)cf->module_conf), path};
        return true;
    }
    for (unsigned i = 1; i < cf->count; i++)
        if (str_to_number(cf->args[i]) <= 0)
            return refuse_value(cf, cf->args[i], "a level, such as 1 or 2");
    conf_make_directory(cf, path);
    return true;
}

bool conf_read_size(struct conf *cf, struct str text, int64_t least, int64_t most, size_t *size)
{
    int64_t value = conf_parse_size(text);
    if (value < least || value > most)
        return conf_error(cf, "invalid size \"%.*s\" in \"%.*s\" directive, it must be from %jd to %jd", STR_ARG(text),
                          STR_ARG(cf->node->name), (intmax_t)least, (intmax_t)most);
    *size = (size_t)value;
    return true;
}
