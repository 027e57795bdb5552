/* Words the errors about a misspelt, misplaced or misused directive, with what would put it right. */
#include "core/conf_loader.h"
#include "core/directive.h"

#define MOST_MODULES_NAMED 12

static const char *left_out_hint(struct pool *pool)
{
    struct text text = TEXT_IN(pool);
    size_t count = 0;
    for (; modules_left_out[count]; count++)
        if (count < MOST_MODULES_NAMED)
            text_printf(&text, "%s%s", count ? ", " : " (this build leaves out the modules ", modules_left_out[count]);
    if (count > MOST_MODULES_NAMED)
        text_printf(&text, " and %zu more; \"weir -V\" lists those that it has", count - MOST_MODULES_NAMED);
    if (text.len)
        text_char(&text, ')');
    return text_str(&text).ptr;
}

static const char *encoding_hint(struct str name)
{
    if (str_find_char(name, '\xa0') >= 0)
        return " (byte A0 is a no-break space in Windows-1252; use a plain space)";
    for (size_t i = 0; i < name.len; i++)
        if (name.ptr[i] & 0x80)
            return " (it has characters outside ASCII)";
    return "";
}

bool conf_refuse_unknown(struct conf *cf)
{
    struct pool *pool = cf->loader->scratch;
    struct str name = cf->node->name;
    const char *foreign = directive_foreign_module(name);
    if (foreign)
        return conf_error(cf, "unknown directive \"%s\" (nginx's %s module is out of scope for weir)", name.ptr,
                          foreign);
    if (conf_report_is_full(cf))
        return false;
    return conf_error(cf, "unknown directive \"%s\"%s%s%s", name.ptr, encoding_hint(name),
                      directive_suggest(pool, name, cf->level), left_out_hint(pool));
}

bool conf_refuse_misplaced(struct conf *cf)
{
    unsigned levels = 0;
    for (const struct directive_offer *offer = directive_find(cf->node->name); offer; offer = offer->next)
        levels |= offer->row->levels;
    struct text places = TEXT_IN(cf->loader->scratch);
    text_levels(&places, cf->level);
    text_add(&places, STR("; it is allowed in "));
    text_levels(&places, levels);
    return conf_error(cf, "\"%s\" directive is not allowed here (this is %s)", cf->node->name.ptr,
                      text_str(&places).ptr);
}

struct str conf_swallowed_directive(const struct conf *cf)
{
    for (unsigned i = cf->directive && !cf->directive->value.max_args ? 0 : 1; i < cf->count; i++)
        if (directive_find(cf->args[i]))
            return cf->args[i];
    return STR_NULL;
}

bool conf_refuse_usage(struct conf *cf, const char *problem)
{
    struct text hint = TEXT_IN(cf->loader->scratch);
    if (cf->directive && cf->node && str_ends(cf->node->name, str_c(cf->directive->name))) {
        text_add(&hint, STR(" (expected: "));
        text_directive_syntax(&hint, cf->node->name, cf->directive);
        text_char(&hint, ')');
    }
    struct str swallowed = conf_swallowed_directive(cf);
    if (swallowed.ptr)
        text_printf(&hint, " (is a \";\" missing before \"%s\"?)", swallowed.ptr);
    return conf_error(cf, "%s%s", problem, text_str(&hint).ptr);
}

bool conf_invalid(struct conf *cf, struct str arg)
{
    return conf_refuse_usage(cf, pool_printf(cf->loader->scratch, "invalid parameter \"%.*s\"", STR_ARG(arg)).ptr);
}
