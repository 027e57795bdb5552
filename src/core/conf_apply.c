/* Applies the tree of directives to scopes, through the modules' rows and hooks. */
#include "core/conf_lexer.h"
#include "core/directive.h"

static void enter_scope(struct conf *cf, struct scope *scope)
{
    *cf = (struct conf){.cycle = cf->cycle, .pool = cf->pool, .loader = cf->loader};
    cf->scope = scope;
    cf->level = scope->level;
    conf_point_at(cf, scope->node);
}

void conf_use_module(struct conf *cf, unsigned slot)
{
    cf->cycle->in_use[slot] = true;
}

static void run_setter(struct conf *cf, const struct directive_offer *offer, bool starts_afresh)
{
    const struct conf_value *value = &offer->row->value;
    cf->variant = offer->variant;
    cf->loader->slot = offer->slot;
    cf->module_conf = conf_edit(cf, cf->scope, offer->slot);
    void *field = value->size ? (char *)cf->module_conf + value->offset : NULL;
    if (field && starts_afresh)
        memset(field, 0, value->size);
    if (!value->set(cf, field) && !conf_has_failed(cf))
        conf_error(cf, "\"%s\" directive is invalid", offer->name.ptr);
}

static bool check_shape(struct conf *cf, const struct conf_value *value)
{
    const char *name = cf->node->name.ptr;
    struct pool *pool = cf->loader->scratch;
    bool takes_block = value->flags & CONF_BLOCK;
    if (cf->node->is_block && !takes_block)
        return conf_refuse_usage(cf, pool_printf(pool, "directive \"%s\" is not terminated by \";\"", name).ptr);
    if (!cf->node->is_block && takes_block)
        return conf_refuse_usage(cf, pool_printf(pool, "directive \"%s\" has no opening \"{\"", name).ptr);
    if (cf->count < value->min_args || (cf->count > value->max_args && value->max_args != CONF_MANY))
        return conf_refuse_usage(cf, pool_printf(pool, "invalid number of arguments in \"%s\" directive", name).ptr);
    return true;
}

static void apply_row(struct conf *cf, const struct directive_offer *offer)
{
    cf->directive = offer->row;
    if (!check_shape(cf, &offer->row->value))
        return;
    bool repeats = offer->row->value.flags & CONF_REPEAT;
    enum scope_novelty novelty = scope_note_directive(cf, offer->slot);
    if (novelty == ROW_IS_REPEATED && !repeats) {
        const struct conf_node *first = conf_given(cf->scope, offer->name.ptr);
        conf_error(cf, "\"%s\" directive is duplicate (the first is at %s:%u)", offer->name.ptr, conf_node_path(first),
                   first->line);
        return;
    }
    conf_use_module(cf, *offer->entry->slot);
    conf_use_module(cf, offer->slot);
    run_setter(cf, offer, repeats && novelty == FIELD_IS_NEW);
}

/* Each has one argument or two. One that lacks its ";" must not take the next directive with it. */
static void check_inert(struct conf *cf)
{
    check_shape(cf, &(struct conf_value){.min_args = 1, .max_args = conf_swallowed_directive(cf).ptr ? 1 : 2});
}

static void apply_directive(struct conf *cf)
{
    const struct directive_offer *first = directive_find(cf->node->name), *offer = first;
    while (offer && offer->row && !(offer->row->levels & cf->level))
        offer = offer->next;
    if (!first)
        conf_refuse_unknown(cf);
    else if (!offer)
        conf_refuse_misplaced(cf);
    else if (!offer->row)
        check_inert(cf);
    else
        apply_row(cf, offer);
}

static void apply_directives(const struct conf *outer, const struct conf_node *first, enum level level)
{
    for (const struct conf_node *node = first; node && !conf_report_is_full(outer); node = node->next) {
        struct conf cf = *outer;
        enter_scope(&cf, outer->scope);
        cf.level = level;
        conf_point_at(&cf, node);
        apply_directive(&cf);
    }
}

void conf_inline_block(struct conf *cf, enum level level)
{
    apply_directives(cf, cf->node->children, level);
}

static void finish_scope(struct conf *cf, struct scope *scope)
{
    for (const struct module_entry *entry = module_entries; entry->module; entry++) {
        const struct module *module = entry->module;
        unsigned variant_count = module->finish_scope ? module_variant_count(module) : 0;
        for (unsigned variant = 0; variant < variant_count; variant++) {
            if (!module_offers_variant(module, variant))
                continue;
            enter_scope(cf, scope);
            cf->variant = variant;
            module->finish_scope(cf);
        }
    }
}

static void apply_scope(struct conf *cf, struct scope *scope, const struct conf_node *first)
{
    enter_scope(cf, scope);
    apply_directives(cf, first, scope->level);
    finish_scope(cf, scope);
    for (struct scope *child = scope->first_child; child; child = child->next_sibling) {
        scope_inherit(cf, child);
        apply_scope(cf, child, child->node->children);
    }
}

/* A default that is one argument needs no quotes, whatever it holds. */
static const struct conf_node *default_node(struct conf *cf, struct lexer *lexer, const struct directive_offer *offer)
{
    const struct directive *row = offer->row;
    lexer_start(lexer, cf, NULL, pool_printf(cf->loader->scratch, "%s %s", offer->name.ptr, row->fallback));
    bool is_whole = lexer_next(lexer) == END_OF_TEXT;
    struct conf_node *node = lexer_node(lexer);
    if (!is_whole || node->count < row->value.min_args || node->count > row->value.max_args) {
        struct str *only = POOL_NEW(cf->pool, struct str);
        *only = str_c(row->fallback);
        node->args = only;
        node->count = 1;
    }
    return node;
}

static void apply_defaults(struct conf *cf)
{
    struct scope *root = cf->cycle->root;
    struct lexer lexer = {0};
    ARRAY_FOR(offer, directives_all()) {
        const struct directive *row = (*offer)->row;
        if (!row->fallback)
            continue;
        enter_scope(cf, root);
        root->realm = row->levels & ~(unsigned)(IN_STREAM_ANY | IN_STREAM_UPSTREAM) ? REALM_HTTP : REALM_STREAM;
        cf->directive = row;
        cf->is_default = true;
        conf_point_at(cf, default_node(cf, &lexer, *offer));
        run_setter(cf, *offer, false);
    }
    root->realm = REALM_HTTP;
    scope_keep_defaults(cf);
}

static void run_hook(struct conf *cf, void (*hook)(struct conf *cf))
{
    enter_scope(cf, cf->cycle->root);
    if (hook)
        hook(cf);
}

void conf_apply_tree(struct conf *cf)
{
    cf->cycle->root = scope_create_root(cf);
    variables_begin(cf);
    for (const struct module_entry *entry = module_entries; entry->module; entry++) {
        if (entry->module->always)
            conf_use_module(cf, *entry->slot);
        run_hook(cf, entry->module->begin);
    }
    apply_defaults(cf);
    apply_scope(cf, cf->cycle->root, cf->loader->top);
    run_hook(cf, conf_make_default_directories);
    for (const struct module_entry *entry = module_entries; entry->module; entry++)
        run_hook(cf, entry->module->finish);
    run_hook(cf, variables_finish);
}
