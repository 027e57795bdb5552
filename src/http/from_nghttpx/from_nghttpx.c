/* Runs the steps of a translation, and prints the result. */
#include "http/from_nghttpx/from_nghttpx.h"
#include "core/escape.h"
#include "core/module.h"
#include "http/from_nghttpx/translation.h"

#include <limits.h>
#include <stdio.h>
#include <unistd.h>

PRINTF(3, 0) static struct str message(const struct translation *t, struct value at, const char *format, va_list args)
{
    struct text text = TEXT_IN(t->pool);

    text_vprintf(&text, format, args);
    if (at.place.ptr)
        text_printf(&text, " in %s", at.place.ptr);
    return escaped(t->pool, text_str(&text), ESCAPE_LINE);
}

void translation_warn(struct translation *t, struct value at, const char *format, ...)
{
    va_list args;

    va_start(args, format);
    struct str text = *ARRAY_PUSH(t->pool, &t->warnings) = message(t, at, format, args);

    va_end(args);
    (void)fprintf(stderr, "weir: [warn] %.*s\n", STR_ARG(text));
}

void translation_fail(struct translation *t, struct value at, const char *format, ...)
{
    va_list args;

    va_start(args, format);
    struct str text = message(t, at, format, args);

    va_end(args);
    (void)fprintf(stderr, "weir: [emerg] %.*s\n", STR_ARG(text));
    t->has_failed = true;
}

bool from_nghttpx(const char *path)
{
    static void (*const steps[])(struct translation * t) = {derive_backends, derive_servers, derive_tls, derive_headers,
                                                            derive_logs};
    char directory[PATH_MAX];
    struct pool *pool = pool_create();
    struct translation t = {pool, {.pool = pool}, str_c(getcwd(directory, sizeof directory) ? directory : ".")};
    struct text out = TEXT_IN(pool);

    settings_read(&t, str_c(path));
    for (size_t i = 0; i < COUNT_OF(steps) && !t.has_failed; i++)
        steps[i](&t);
    if (!t.has_failed) {
        text_printf(&out, "# Translated from %s by weir --from-nghttpx.\n",
                    escaped(pool, str_c(path), ESCAPE_LINE).ptr);
        ARRAY_FOR(warning, &t.warnings)
            text_printf(&out, "# Warning: %.*s\n", STR_ARG(*warning));
        outline_write(&t, &out);
        (void)fputs(text_str(&out).ptr, stdout);
    }
    pool_destroy(pool);
    return !t.has_failed;
}

const struct module from_nghttpx_module = {.name = "from_nghttpx"};
