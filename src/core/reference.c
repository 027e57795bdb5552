/* Writes the reference of directives and variables from the modules' rows. */
#include "core/reference.h"

#include "core/directive.h"
#include "core/suggest.h"
#include "core/variable.h"

#define INERT_HELP "Accepted for nginx's sake; it has no effect."

static const char *or_empty(const char *text)
{
    return text ? text : "";
}

static const char *realms_of(const struct variable *variable)
{
    if ((variable->flags & VAR_BOTH) == VAR_BOTH)
        return "http, stream";
    return variable->flags & VAR_STREAM ? "stream" : "http";
}

static const char *placeholder_of(const struct variable *variable)
{
    return variable->flags & VAR_PREFIX ? "NAME" : "";
}

static void describe_offer(struct text *text, const struct directive_offer *offer)
{
    const struct directive *row = offer->row;
    if (!row) {
        text_printf(text, "%s\n    " INERT_HELP "\n", offer->name.ptr);
        return;
    }
    text_directive_syntax(text, offer->name, row);
    text_printf(text, "\n    %s\n", or_empty(row->help));
    if (row->fallback)
        text_printf(text, "    Default: %s\n", row->fallback);
    text_add(text, STR("    Context: "));
    text_levels(text, row->levels);
    text_printf(text, "\n    Module:  %s\n", offer->entry ? offer->entry->module->name : "core");
}

static bool describe_directive(struct text *text, struct str name)
{
    const struct directive_offer *first = directive_find(name);
    for (const struct directive_offer *offer = first; offer; offer = offer->next) {
        if (offer != first)
            text_char(text, '\n');
        describe_offer(text, offer);
    }
    return first != NULL;
}

/* How much of `name` the variable accounts for; an exact name beats any prefix. */
static size_t fit_of(const struct variable *variable, struct str name)
{
    struct str own = str_c(variable->name);
    if (variable->flags & VAR_PREFIX)
        return str_istarts(name, own) ? own.len : 0;
    return str_ieq(name, own) ? SIZE_MAX : 0;
}

static bool describe_variable(struct text *text, struct str name, struct suggestion *suggestion)
{
    size_t best_fit = 0;
    for (const struct module_entry *entry = module_entries; entry->module; entry++) {
        for (const struct variable *variable = entry->module->variables; variable && variable->name; variable++) {
            size_t fit = fit_of(variable, name);
            suggestion_offer(suggestion, str_c(variable->name));
            if (!fit || fit < best_fit)
                continue;
            if (fit > best_fit)
                text->len = 0;
            best_fit = fit;
            text_printf(text, "%s$%s%s\n    %s\n    Context: %s\n    Module:  %s\n", text->len ? "\n" : "",
                        variable->name, placeholder_of(variable), or_empty(variable->help), realms_of(variable),
                        entry->module->name);
        }
    }
    return best_fit > 0;
}

static bool describe(struct text *text, struct str name)
{
    bool is_variable = str_skip(&name, "$");
    struct suggestion suggestion = {name};
    if (!is_variable && describe_directive(text, name))
        return true;
    const char *directive_hint = is_variable ? "" : directive_suggest(text->pool, name, ~0U);
    if (describe_variable(text, name, &suggestion))
        return true;
    const char *foreign = directive_foreign_module(name);
    if (is_variable)
        text_printf(text, "unknown \"%.*s\" variable", STR_ARG(name));
    else
        text_printf(text, "unknown directive \"%.*s\"", STR_ARG(name));
    if (foreign)
        text_printf(text, " (nginx's %s module is out of scope for weir)\n", foreign);
    else
        text_printf(text, "%s\n", *directive_hint ? directive_hint : suggestion_text(&suggestion, text->pool, "$"));
    return false;
}

bool reference_print(FILE *out, const char *name)
{
    struct text text = TEXT_IN(pool_create());
    bool is_known = describe(&text, str_c(name));
    fputs(text_str(&text).ptr, out);
    pool_destroy(text.pool);
    return is_known;
}

/* Adds a table cell and the bar after it. `special` are the characters that need a backslash. */
static void add_cell(struct text *text, struct str content, const char *fence, const char *special)
{
    text_printf(text, " %s", content.len ? fence : "");
    for (size_t i = 0; i < content.len; i++) {
        if (strchr(special, content.ptr[i]))
            text_char(text, '\\');
        text_char(text, content.ptr[i]);
    }
    text_printf(text, "%s |", content.len ? fence : "");
}

static void add_code_cell(struct text *text, struct str content)
{
    add_cell(text, content, "`", "|");
}

static void add_prose_cell(struct text *text, struct str content)
{
    add_cell(text, content, "", "|*<");
}

/* Lists the prefixes that this build offers among `variants`, and returns whether there are any. */
static bool add_prefixes(struct text *text, const struct module *module, unsigned variants)
{
    const char *separator = "";
    for (unsigned variant = 0; variant < module_variant_count(module); variant++) {
        if (variants & 1U << variant && module_offers_variant(module, variant)) {
            text_printf(text, "%s`%s`", separator, module->prefixes[variant].text);
            separator = ", ";
        }
    }
    return *separator != '\0';
}

static void add_directive_row(struct text *text, const struct module *module, const struct directive *row)
{
    struct text syntax = TEXT_IN(text->pool), levels = TEXT_IN(text->pool), help = TEXT_IN(text->pool);
    text_add(&help, str_c(row->help));
    if (module->prefixes && row->variants) {
        text_add(&help, STR(" Only "));
        if (!add_prefixes(&help, module, row->variants))
            return;
        text_char(&help, '.');
    }
    text_directive_syntax(&syntax, pool_printf(text->pool, "%s%s", module->prefixes ? "*_" : "", row->name), row);
    text_levels(&levels, row->levels);
    text_char(text, '|');
    add_code_cell(text, text_str(&syntax));
    add_code_cell(text, str_c(row->fallback));
    add_prose_cell(text, text_str(&levels));
    add_prose_cell(text, text_str(&help));
    text_char(text, '\n');
}

static void add_directives(struct text *text, const struct module *module)
{
    if (module->prefixes) {
        text_add(text, STR("\n`*_` stands for "));
        add_prefixes(text, module, ~0U);
        text_add(text, STR(".\n"));
    }
    text_add(text, STR("\n| directive | default | context | meaning |\n| --- | --- | --- | --- |\n"));
    if (module == module_entries[0].module)
        add_directive_row(text, module, directive_find(STR("include"))->row);
    for (const struct directive *row = module->directives; row->name; row++)
        add_directive_row(text, module, row);
}

static void add_variables(struct text *text, const struct module *module)
{
    text_add(text, STR("\n| variable | context | value |\n| --- | --- | --- |\n"));
    for (const struct variable *variable = module->variables; variable->name; variable++) {
        text_printf(text, "| `$%s%s` | %s |", variable->name, placeholder_of(variable), realms_of(variable));
        add_prose_cell(text, str_c(variable->help));
        text_char(text, '\n');
    }
}

static void add_inert_directives(struct text *text)
{
    text_add(text, STR("\n## Directives without effect\n\n"
                       "These tune nginx's internals. weir accepts them anywhere, and they change nothing:\n"));
    const char *separator = "\n";
    for (const struct module_entry *entry = module_entries; entry->module; entry++) {
        for (const char *const *name = entry->module->inert_directives; name && *name; name++) {
            text_printf(text, "%s`%s`", separator, *name);
            separator = ", ";
        }
    }
    text_add(text, STR(".\n"));
}

void reference_print_all(FILE *out)
{
    struct text text = TEXT_IN(pool_create());
    text_add(&text, STR("# Directives and variables\n\n"
                        "`make reference` writes this page from the modules' rows. `weir --help NAME` prints one "
                        "entry, and\n[configuration.md](configuration.md) describes the language.\n"));
    for (const struct module_entry *entry = module_entries; entry->module; entry++) {
        const struct module *module = entry->module;
        if (module->directives || module->variables)
            text_printf(&text, "\n## %s\n", module->name);
        if (module->directives)
            add_directives(&text, module);
        if (module->variables)
            add_variables(&text, module);
    }
    add_inert_directives(&text);
    fputs(text_str(&text).ptr, out);
    pool_destroy(text.pool);
}
