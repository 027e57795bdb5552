/* Compiles strings with $variables and $1 captures into parts, and evaluates them. */
#include "core/template.h"

#include "core/conf_loader.h"

#define STACK_VALUE_SIZE 512

static bool is_capture_digit(char c)
{
    return c >= '1' && c <= '9';
}

/* How much of `source` comes before its first variable. */
static size_t text_length(const struct conf *cf, struct str source)
{
    size_t len = 0;
    while (len < source.len && (source.ptr[len] != '$' || conf_dollar_is_literal(cf, source.ptr + len)))
        len++;
    return len;
}

bool template_has_variables(const struct conf *cf, struct str source)
{
    return text_length(cf, source) < source.len;
}

/* Takes the "$1", "$name" or "${name}" that starts `*rest`. */
static bool read_reference(struct conf *cf, struct str *rest, struct template_part *part)
{
    struct str source = *rest;
    str_skip(rest, "$");
    bool is_braced = str_skip(rest, "{");
    size_t len = str_name_length(*rest);
    if (len && !is_braced && is_capture_digit(rest->ptr[0]))
        len = 1;
    struct str name = str_take(*rest, len);
    *rest = str_drop(*rest, len);
    if (is_braced && !str_skip(rest, "}"))
        return conf_error(cf, "the closing bracket in \"%.*s\" variable is missing", STR_ARG(name));
    if (!len)
        return conf_error(cf, "invalid variable name at \"%.*s\"", STR_ARG(source));
    part->text = str_take(source, source.len - rest->len);
    if (len == 1 && is_capture_digit(name.ptr[0])) {
        part->kind = PART_CAPTURE;
        part->capture = (unsigned)(name.ptr[0] - '0');
    } else {
        part->kind = PART_VARIABLE;
        part->variable = variable_use(cf, name);
    }
    return true;
}

/* Room for exactly the parts that `source` can have, since a map may hold a million templates. */
static size_t most_parts(struct str source)
{
    size_t count = source.len && source.ptr[0] != '$';
    for (size_t i = 0; i < source.len; i++)
        count += source.ptr[i] == '$' ? 2 : 0;
    return count;
}

const struct template *template_compile(struct conf *cf, struct str source)
{
    struct template *template = POOL_NEW(cf->pool, struct template);
    template->source = source.ptr && !source.ptr[source.len] ? source : pool_str(cf->pool, source);
    template->is_constant = true;
    template->parts.capacity = most_parts(source);
    if (template->parts.capacity)
        template->parts.items = POOL_ARRAY(cf->pool, struct template_part, template->parts.capacity);
    for (struct str rest = source; rest.len;) {
        struct template_part *part = ARRAY_PUSH(cf->pool, &template->parts);
        part->text = str_take(rest, text_length(cf, rest));
        rest = str_drop(rest, part->text.len);
        if (part->text.len)
            continue;
        if (!read_reference(cf, &rest, part))
            return NULL;
        template->is_constant = false;
    }
    return template;
}

struct str template_part_value(const struct template_part *part, struct context *ctx)
{
    if (part->kind == PART_TEXT)
        return part->text;
    if (part->kind == PART_VARIABLE)
        return variable_get(ctx, part->variable);
    return part->capture < ctx->captures.count ? ctx->captures.groups[part->capture] : STR_NULL;
}

void template_write(const struct template *template, struct context *ctx, struct text *out, enum escape escape)
{
    if (!template)
        return;
    ARRAY_FOR(part, &template->parts) {
        struct str value = template_part_value(part, ctx);
        if (part->kind == PART_TEXT || escape == ESCAPE_NONE)
            text_add(out, value);
        else if (value.len)
            text_escaped(out, value, escape);
    }
}

static struct str join_parts(const struct template *template, struct context *ctx)
{
    char buffer[STACK_VALUE_SIZE];
    struct text text = TEXT_ON(buffer, ctx->pool);
    template_write(template, ctx, &text, ESCAPE_NONE);
    return text.ptr == buffer ? pool_str(ctx->pool, str_of(buffer, text.len)) : text_str(&text);
}

struct str template_eval(const struct template *template, struct context *ctx)
{
    if (!template)
        return STR("");
    if (template->is_constant)
        return template->source;
    if (template->parts.count != 1)
        return join_parts(template, ctx);
    struct str value = template_part_value(template->parts.items, ctx);
    return value.ptr ? value : STR("");
}

bool templates_any_true(const template_array *templates, struct context *ctx)
{
    ARRAY_FOR(template, templates) {
        if (str_is_true(template_eval(*template, ctx)))
            return true;
    }
    return false;
}

size_t template_size(const struct template *template, struct context *ctx, size_t fallback)
{
    struct str value = template_eval(template, ctx);
    if (!value.len)
        return fallback;
    int64_t size = conf_parse_size(value);
    if (size >= 0)
        return (size_t)size;
    log_error(&ctx->log, LEVEL_ERROR, 0, "invalid size \"%.*s\"", STR_ARG(value));
    return fallback;
}
