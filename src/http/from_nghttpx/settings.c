/* Reads nghttpx's options into settings, checking each value and putting it in weir's notation. */
#include "core/conf.h"
#include "core/suggest.h"
#include "http/from_nghttpx/translation.h"
#include "http/nghttpx_syntax.h"

#include <errno.h>

#define MOST_INCLUDE_DEPTH 16
#define MOST_FILE_SIZE ((size_t)64 * 1024 * 1024)
#define NO_TIMEOUT "365d" /* in weir, one of 0 expires at once */

value_array *setting_values(struct translation *t, const char *name)
{
    value_array *values = table_get(&t->settings, str_c(name));

    if (!values)
        table_put(&t->settings, pool_str(t->pool, str_c(name)), values = POOL_NEW(t->pool, value_array));
    return values;
}

struct value setting(struct translation *t, const char *name)
{
    const value_array *values = setting_values(t, name);

    return values->count ? values->items[values->count - 1] : (struct value){0};
}

bool setting_is_on(struct translation *t, const char *name)
{
    return str_is_true(setting(t, name).text);
}

void setting_add(struct translation *t, const char *name, struct str text)
{
    ARRAY_PUSH(t->pool, setting_values(t, name))->text = text;
}

void setting_addf(struct translation *t, const char *name, const char *format, ...)
{
    struct text text = TEXT_IN(t->pool);
    va_list args;

    va_start(args, format);
    text_vprintf(&text, format, args);
    va_end(args);
    setting_add(t, name, text_str(&text));
}

struct str absolute_path(const struct translation *t, struct str path)
{
    if (str_starts(path, STR("/")))
        return pool_str(t->pool, path);
    str_skip(&path, "./");
    return pool_printf(t->pool, "%s/%.*s", str_is(t->directory, "/") ? "" : t->directory.ptr, STR_ARG(path));
}

struct unit {
    const char *suffix;
    int64_t size;
};

/* In the largest unit that divides it; the last unit has size 1. */
static struct str in_units(struct pool *pool, int64_t amount, const struct unit *unit)
{
    if (amount <= 0)
        return amount ? STR_NULL : STR("0");
    while (amount % unit->size)
        unit++;
    return pool_printf(pool, "%lld%s", (long long)(amount / unit->size), unit->suffix);
}

static struct str choose(struct str choices, struct str given)
{
    for (struct str ours; str_next_item(&choices, ',', &ours);) {
        struct str theirs = str_cut(&ours, '=');

        if (str_ieq(theirs, given))
            return ours.ptr ? ours : theirs;
    }
    return STR_NULL;
}

/* Absent if the value is malformed; empty if it says nothing. */
static struct str convert(const struct translation *t, const struct option *option, struct str given)
{
    static const struct unit sizes[] = {{"m", 1048576}, {"k", 1024}, {"", 1}};
    static const struct unit durations[] = {{"h", 3600000}, {"m", 60000}, {"s", 1000}, {"ms", 1}};

    switch (option->kind) {
    case OPTION_FLAG:
        return str_ieq(given, STR("yes")) ? STR("yes") : STR("");
    case OPTION_NUMBER:
        return in_units(t->pool, str_to_number(given), &sizes[COUNT_OF(sizes) - 1]);
    case OPTION_SIZE:
        return in_units(t->pool, conf_parse_size(given), sizes);
    case OPTION_DURATION:
        return in_units(t->pool, nghttpx_duration(given), durations);
    case OPTION_TIMEOUT:
        return nghttpx_duration(given) ? in_units(t->pool, nghttpx_duration(given), durations) : STR(NO_TIMEOUT);
    case OPTION_CHOICE:
        return choose(str_c(option->detail), given);
    case OPTION_PATH:
    case OPTION_PATHS:
        return given.len ? absolute_path(t, given) : given;
    default:
        return given;
    }
}

static const struct option *find_option(struct str name)
{
    for (const struct option *option = nghttpx_options; option->name; option++)
        if (str_ieq(name, str_c(option->name)))
            return option;
    return NULL;
}

static void take_option(struct translation *t, const struct option *option, struct value given)
{
    const struct option *target = option->kind >= OPTION_FORMER ? find_option(str_c(option->detail)) : NULL;
    struct value value = given;

    if (option->kind == OPTION_DROPPED) {
        translation_warn(t, given, "\"%s\" is not carried over: %s", option->name, option->detail);
        return;
    }
    if (option->kind == OPTION_BITS) {
        int64_t bits = str_to_number(given.text);

        value.text = bits >= 0 && bits < 32 ? pool_number(t->pool, ((uint64_t)1 << bits) - 1) : given.text;
        target = bits >= 0 && bits < 32 ? target : NULL;
    }
    if (target && option->kind != OPTION_SHARED) {
        take_option(t, target, value);
        return;
    }
    value.text = option->kind == OPTION_BITS ? STR_NULL : convert(t, target ? target : option, given.text);
    if (!value.text.ptr) {
        translation_fail(t, given, "invalid value \"%.*s\" of \"%s\"", STR_ARG(given.text), option->name);
        return;
    }
    value_array *values = setting_values(t, option->name);

    if ((option->kind == OPTION_PATH || option->kind == OPTION_PATHS) && str_find_char(value.text, '$') >= 0)
        translation_warn(t, given, "weir may take the \"$\" in the path of \"%s\" for a variable", option->name);
    if (option->kind != OPTION_TEXTS && option->kind != OPTION_PATHS)
        values->count = 0;
    if (value.text.len)
        *ARRAY_PUSH(t->pool, values) = (struct value){pool_str(t->pool, value.text), value.place};
}

static void warn_of_unknown(struct translation *t, struct str name, struct value at)
{
    struct suggestion suggestion = {name};

    for (const struct option *option = nghttpx_options; option->name; option++)
        suggestion_offer(&suggestion, str_c(option->name));
    translation_warn(t, at, "unknown option \"%.*s\"%s is not carried over", STR_ARG(str_take(name, 80)),
                     suggestion_text(&suggestion, t->pool, ""));
}

static struct str content_of(struct translation *t, struct value path)
{
    struct text text = TEXT_IN(t->pool);
    FILE *file = fopen(path.text.ptr, "re");
    char buffer[16384];

    for (size_t len = sizeof buffer; file && len == sizeof buffer && text.len <= MOST_FILE_SIZE;) {
        len = fread(buffer, 1, sizeof buffer, file);
        text_add(&text, str_of(buffer, len));
    }
    int error = !file || ferror(file) ? errno : text.len > MOST_FILE_SIZE ? EFBIG : 0;

    if (file)
        (void)fclose(file);
    if (error)
        translation_fail(t, path, "cannot read \"%s\" (%d: %s)", path.text.ptr, error, strerror(error));
    return error ? STR_NULL : text_str(&text);
}

/* Returns false if the includes have no end. */
static bool read_file(struct translation *t, struct value path, unsigned depth)
{
    if (depth > MOST_INCLUDE_DEPTH) {
        translation_fail(t, path, "includes are nested too deeply");
        return false;
    }
    for (struct nghttpx_reader reader = {content_of(t, path)}; nghttpx_next_option(&reader);) {
        struct value given = {pool_str(t->pool, reader.value),
                              pool_printf(t->pool, "%s:%u", path.text.ptr, reader.line)};
        const struct option *option = find_option(reader.name);

        if (!reader.value.ptr)
            translation_fail(t, given, "no \"=\" after \"%.*s\"", STR_ARG(str_take(reader.name, 80)));
        else if (str_find_char(given.text, '\0') >= 0 || str_find_char(given.text, '\r') >= 0 ||
                 str_find(given.text, STR("${env:")) >= 0)
            translation_fail(t, given, "a value cannot hold NUL, CR or \"${env:\"");
        else if (option)
            take_option(t, option, given);
        else if (!str_ieq(reader.name, STR("include")))
            warn_of_unknown(t, reader.name, given);
        else if (!read_file(t, given, depth + 1))
            return false;
    }
    return true;
}

static void settle_shared(struct translation *t, const struct option *option)
{
    struct value own = setting(t, option->name), other = setting(t, option->detail);

    if (!own.text.ptr || str_eq(own.text, other.text))
        return;
    /* To lift one protocol's timeout must not lift the others'. */
    if (other.text.ptr || str_is(own.text, NO_TIMEOUT))
        translation_warn(t, own, "\"%s\" is not carried over: weir has one setting for it and \"%s\"", option->name,
                         option->detail);
    else
        setting_add(t, option->detail, own.text);
}

void settings_read(struct translation *t, struct str path)
{
    read_file(t, (struct value){path}, 0);
    for (const struct option *option = nghttpx_options; option->name; option++)
        if (option->kind == OPTION_SHARED)
            settle_shared(t, option);
    for (const struct option *option = nghttpx_options; option->name; option++)
        if (option->fallback && !setting_values(t, option->name)->count)
            setting_add(t, option->name, str_c(option->fallback));
}
