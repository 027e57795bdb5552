/* The layout of an explanation. */
#include "core/escape.h"
#include "http/explain/steps.h"

void explain_say(const struct http_request *r, const char *heading, const struct conf_node *node, const char *format,
                 ...)
{
    struct text line = TEXT_IN(r->ctx.pool);
    va_list args;
    va_start(args, format);
    text_vprintf(&line, format, args);
    va_end(args);
    if (node)
        text_printf(&line, "  (%s:%u)", conf_node_path(node), node->line);
    printf("%-9s %.*s\n", heading, STR_ARG(escaped(r->ctx.pool, text_str(&line), ESCAPE_LINE)));
}

const char *explain_quote(const struct http_request *r, const struct conf_node *node)
{
    struct text text = TEXT_IN(r->ctx.pool);
    text_add(&text, node->name);
    for (const struct str *arg = node->args; arg < node->args + node->count; arg++)
        text_printf(&text, !arg->len || strpbrk(arg->ptr, " \t;") ? " \"%s\"" : " %s", arg->ptr);
    return text_str(&text).ptr;
}

void explain_fields(const struct http_request *r, const struct fields *fields, const char *separator)
{
    ARRAY_FOR(field, fields)
        explain_say(r, "", NULL, "%.*s%s%.*s", STR_ARG(field->name), separator, STR_ARG(field->value));
}
