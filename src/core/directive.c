/* Indexes the modules' directive rows by name, and describes a row in words. */
#include "core/directive.h"

#include "core/suggest.h"
#include "core/table.h"

#define IN_ANY_BLOCK ((IN_STREAM_UPSTREAM << 1) - 1)

static const struct directive include_row = {
    "include", IN_ANY_BLOCK, CONF_ACTION(NULL, 1, 1, "file | mask", CONF_REPEAT), NULL,
    "Read a file, or every file that matches a mask in order of name, in place of this directive."};

static const struct conf_name level_names[] = {
    {"any", IN_ANY_BLOCK},
    {"main", IN_MAIN},
    {"events", IN_EVENTS},
    {"http", IN_HTTP},
    {"server", IN_SERVER},
    {"location", IN_LOCATION},
    {"if in server", IN_SERVER_IF},
    {"if in location", IN_LOCATION_IF},
    {"limit_except", IN_LIMIT_EXCEPT},
    {"upstream", IN_UPSTREAM},
    {"stream", IN_STREAM},
    {"stream server", IN_STREAM_SERVER},
    {"stream upstream", IN_STREAM_UPSTREAM},
    {0},
};

/* A stem stands for the directive of that name, and for those that add "_" and more. */
static const struct {
    const char *stem, *module;
} foreign_directives[] = {
    {"mail", "mail"}, {"auth_http", "mail"},    {"imap", "mail"},    {"pop3", "mail"},
    {"smtp", "mail"}, {"starttls", "mail"},     {"xclient", "mail"}, {"perl", "perl"},
    {"xslt", "xslt"}, {"xml_entities", "xslt"}, {"geoip", "geoip"},  {"image_filter", "image_filter"},
    {"mp4", "mp4"},   {"flv", "flv"},           {"js", "njs"},
};

static struct table offers_by_name;
static offer_array all_offers, local_offers;

static void add_offer(struct directive_offer model)
{
    struct pool *pool = offers_by_name.pool;
    struct directive_offer *offer = POOL_NEW(pool, struct directive_offer);
    *offer = model;
    struct directive_offer *last = table_get(&offers_by_name, offer->name);
    while (last && last->next)
        last = last->next;
    if (last)
        last->next = offer;
    else
        table_put(&offers_by_name, offer->name, offer);
    if (!offer->row)
        return;
    *ARRAY_PUSH(pool, &all_offers) = offer;
    if (offer->row->value.flags & CONF_LOCAL && offer->row->value.size)
        *ARRAY_PUSH(pool, &local_offers) = offer;
}

static void add_rows(const struct module_entry *entry, unsigned variant)
{
    const struct module *module = entry->module;
    struct str prefix = module->prefixes ? str_c(module->prefixes[variant].text) : STR("");
    for (const struct directive *row = module->directives; row && row->name; row++) {
        assert(row->value.offset + row->value.size <= module->conf_size);
        if (row->variants && !(row->variants & 1U << variant))
            continue;
        struct str name = pool_join(offers_by_name.pool, prefix, str_c(row->name));
        add_offer((struct directive_offer){name, entry, row, variant, *entry->slot + variant});
    }
}

void directives_init(void)
{
    offers_by_name.pool = pool_create();
    add_offer((struct directive_offer){.name = STR("include"), .row = &include_row});
    for (const struct module_entry *entry = module_entries; entry->module; entry++)
        for (unsigned variant = 0; variant < module_variant_count(entry->module); variant++)
            if (module_offers_variant(entry->module, variant))
                add_rows(entry, variant);
    /* Last, so that a row of the same name wins where it is allowed. */
    for (const struct module_entry *entry = module_entries; entry->module; entry++)
        for (const char *const *name = entry->module->inert_directives; name && *name; name++)
            add_offer((struct directive_offer){.name = str_c(*name), .entry = entry});
}

const struct directive_offer *directive_find(struct str name)
{
    return table_get(&offers_by_name, name);
}

const offer_array *directives_all(void)
{
    return &all_offers;
}

const offer_array *directives_local(void)
{
    return &local_offers;
}

const char *directive_suggest(struct pool *pool, struct str name, unsigned levels)
{
    struct suggestion here = {name}, anywhere = {name};
    TABLE_FOR(entry, &offers_by_name) {
        for (const struct directive_offer *offer = entry->value; offer; offer = offer->next)
            suggestion_offer(!offer->row || offer->row->levels & levels ? &here : &anywhere, offer->name);
    }
    bool elsewhere_is_nearer = !here.best.ptr || (anywhere.best.ptr && anywhere.distance < here.distance);
    return suggestion_text(elsewhere_is_nearer ? &anywhere : &here, pool, "");
}

const char *directive_foreign_module(struct str name)
{
    for (size_t i = 0; i < COUNT_OF(foreign_directives); i++) {
        struct str rest = name;
        if (str_skip(&rest, foreign_directives[i].stem) && (!rest.len || rest.ptr[0] == '_'))
            return foreign_directives[i].module;
    }
    return NULL;
}

static void text_directive_arguments(struct text *text, const struct directive *row)
{
    const struct conf_value *value = &row->value;
    if (value->set == conf_set_number && value->max && value->max < INT32_MAX) {
        text_printf(text, "%lld..%lld", (long long)value->min, (long long)value->max);
    } else if (value->syntax) {
        text_add(text, str_c(value->syntax));
    } else if (value->names) {
        for (const struct conf_name *name = value->names; name->name; name++)
            text_printf(text, "%s%s", name == value->names ? "" : " | ", name->name);
        if (value->max_args > 1)
            text_add(text, STR(" ..."));
    }
}

void text_directive_syntax(struct text *text, struct str name, const struct directive *row)
{
    text_add(text, name);
    if (row->value.max_args) {
        text_char(text, ' ');
        text_directive_arguments(text, row);
    }
    if (!(row->value.flags & CONF_BLOCK))
        text_char(text, ';');
    else if (!row->value.max_args || !str_ends(text_str(text), STR("}")))
        text_add(text, STR(" { ... }"));
}

void text_levels(struct text *text, unsigned levels)
{
    const char *separator = "";
    for (const struct conf_name *level = level_names; level->name; level++) {
        if ((levels & level->value) == level->value) {
            text_printf(text, "%s%s", separator, level->name);
            levels &= ~level->value;
            separator = ", ";
        }
    }
}
