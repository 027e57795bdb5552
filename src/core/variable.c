/* Binds variable names to their getters at load time, and keeps a context's values. */
#include "core/variable.h"

#include "core/conf_loader.h"
#include "core/suggest.h"

#define MAX_DEPTH 100
/* In variable_depth while a runaway evaluation unwinds. */
#define DEPTH_EXCEEDED (1U << 31)

enum variable_origin { ORIGIN_NONE, ORIGIN_WEAK, ORIGIN_PREFIX, ORIGIN_DECLARED, ORIGIN_BUILTIN };

/* A variable that keeps a value has an index from 1. Indexes span both realms, since a default may serve both. */
struct bound_variable {
    struct variable variable;
    enum variable_origin origin;
    const struct conf_node *first_use; /* NULL if only defaults use it */
};

struct variables {
    struct table by_name;
    ARRAY(const struct variable *) prefixes;
};

struct variable_value {
    const char *ptr;
    size_t len_plus_one; /* 0 until there is a value, which may be an absent one */
};

static void give_index(struct cycle *cycle, struct variable *variable)
{
    if (!variable->index)
        variable->index = ++cycle->private->value_count;
}

static struct bound_variable *add_variable(struct cycle *cycle, struct variables *registry, struct variable model,
                                           enum variable_origin origin)
{
    struct bound_variable *bound = POOL_NEW(cycle->pool, struct bound_variable);
    bound->variable = model;
    bound->origin = origin;
    if (model.flags & (VAR_CACHED | VAR_CHANGEABLE))
        give_index(cycle, &bound->variable);
    table_put(&registry->by_name, str_c(model.name), bound);
    return bound;
}

static void add_builtins(struct cycle *cycle, enum realm realm, const struct variable *rows)
{
    struct variables *registry = cycle->variables[realm];
    for (const struct variable *row = rows; row && row->name; row++) {
        if (!(row->flags & 1U << realm))
            continue;
        if (row->flags & VAR_PREFIX)
            *ARRAY_PUSH(cycle->pool, &registry->prefixes) = row;
        else if (!table_get(&registry->by_name, str_c(row->name)))
            add_variable(cycle, registry, *row, ORIGIN_BUILTIN);
    }
}

void variables_begin(struct conf *cf)
{
    for (enum realm realm = 0; realm < REALM_COUNT; realm++) {
        cf->cycle->variables[realm] = POOL_NEW(cf->pool, struct variables);
        cf->cycle->variables[realm]->by_name.pool = cf->pool;
        for (const struct module_entry *entry = module_entries; entry->module; entry++)
            add_builtins(cf->cycle, realm, entry->module->variables);
    }
}

/* Fills `variable` from the longest prefix of `name`, which is in lower case, ends in NUL and lasts. */
static bool bind_to_prefix(const struct variables *registry, struct str name, struct variable *variable)
{
    const struct variable *best = NULL;
    ARRAY_FOR(row, &registry->prefixes) {
        if (str_starts(name, str_c((*row)->name)) && (!best || strlen((*row)->name) > strlen(best->name)))
            best = *row;
    }
    if (!best)
        return false;
    *variable = *best;
    variable->name = name.ptr;
    variable->suffix = str_drop(name, strlen(best->name));
    return true;
}

static struct bound_variable *look_up(struct conf *cf, struct str name)
{
    struct variables *registry = cf->cycle->variables[cf->scope->realm];
    struct bound_variable *bound = table_get(&registry->by_name, name);
    if (!bound)
        bound = table_get(&registry->by_name, pool_lower(cf->loader->scratch, name));
    if (bound)
        return bound;
    name = pool_lower(cf->pool, name);
    struct variable model = {.name = name.ptr, .flags = 1U << cf->scope->realm};
    enum variable_origin origin = bind_to_prefix(registry, name, &model) ? ORIGIN_PREFIX : ORIGIN_NONE;
    return add_variable(cf->cycle, registry, model, origin);
}

const struct variable *variable_use(struct conf *cf, struct str name)
{
    struct bound_variable *bound = look_up(cf, name);
    if (!bound->first_use && cf->node && cf->node->file)
        bound->first_use = cf->node;
    return &bound->variable;
}

const struct variable *variable_declare(struct conf *cf, struct str name, unsigned flags, variable_getter *get,
                                        const void *data)
{
    if (!name.len) {
        conf_error(cf, "invalid variable name \"$\"");
        return NULL;
    }
    struct bound_variable *bound = look_up(cf, name);
    struct variable *variable = &bound->variable;
    if (bound->origin == ORIGIN_BUILTIN && !(variable->flags & VAR_CHANGEABLE)) {
        conf_error(cf, "the duplicate \"%.*s\" variable (it is built in, and cannot be changed)", STR_ARG(name));
        return NULL;
    }
    bool is_weak = flags & VAR_WEAK;
    if (bound->origin == ORIGIN_NONE || (!is_weak && (get || bound->origin == ORIGIN_WEAK))) {
        bound->origin = is_weak ? ORIGIN_WEAK : ORIGIN_DECLARED;
        variable->flags = (variable->flags & VAR_BOTH) | (flags & VAR_CACHED);
        variable->get = get;
        variable->data = data;
    }
    variable->flags |= VAR_CHANGEABLE;
    give_index(cf->cycle, variable);
    return variable;
}

static void refuse_unknown(struct conf *cf, const struct variables *registry, const struct bound_variable *unknown)
{
    struct pool *pool = cf->loader->scratch;
    struct str name = str_c(unknown->variable.name);
    struct suggestion suggestion = {name};
    TABLE_FOR(entry, &registry->by_name) {
        const struct bound_variable *bound = entry->value;
        if (bound->origin != ORIGIN_NONE)
            suggestion_offer(&suggestion, entry->key);
    }
    ARRAY_FOR(row, &registry->prefixes) {
        struct str prefix = str_c((*row)->name);
        for (size_t len = prefix.len - 1; len <= prefix.len + 1 && len < name.len; len++) {
            struct suggestion stem = {str_take(name, len)};
            suggestion_offer(&stem, prefix);
            if (stem.distance == 1 && str_ends(stem.typed, STR("_")))
                suggestion_offer(&suggestion, pool_join(pool, prefix, str_drop(name, len)));
        }
    }
    conf_point_at(cf, unknown->first_use);
    conf_error(cf, "unknown \"%s\" variable%s", name.ptr, suggestion_text(&suggestion, pool, "$"));
}

/* A default may name a variable of a module that this build leaves out; that variable is simply absent. */
void variables_finish(struct conf *cf)
{
    for (enum realm realm = 0; realm < REALM_COUNT; realm++) {
        const struct variables *registry = cf->cycle->variables[realm];
        TABLE_FOR(entry, &registry->by_name) {
            const struct bound_variable *bound = entry->value;
            if (bound->origin == ORIGIN_NONE && bound->first_use && !conf_report_is_full(cf))
                refuse_unknown(cf, registry, bound);
        }
    }
}

static void keep_value(struct context *ctx, unsigned index, struct str value)
{
    struct context *main = ctx->main;
    if (!main->values)
        main->values = POOL_ARRAY(main->pool, struct variable_value, main->cycle->private->value_count);
    if (ctx->pool != main->pool && value.ptr)
        value = pool_str(main->pool, value);
    main->values[index - 1] = (struct variable_value){value.ptr, value.len + 1};
}

/* Once the limit is passed, every getter on the way back is skipped, so a runaway costs no more than its depth. */
static struct str run_getter(struct context *ctx, const struct variable *variable)
{
    if (UNLIKELY(ctx->variable_depth >= MAX_DEPTH)) {
        ctx->variable_depth |= DEPTH_EXCEEDED;
        return STR_NULL;
    }
    ctx->variable_depth++;
    struct str value = variable->get(ctx, variable);
    if (LIKELY(--ctx->variable_depth < DEPTH_EXCEEDED))
        return value;
    if (ctx->variable_depth == DEPTH_EXCEEDED) {
        log_error(&ctx->log, LEVEL_ERROR, 0, "cycle while evaluating variable \"%s\"", variable->name);
        ctx->variable_depth = 0;
    }
    return STR_NULL;
}

struct str variable_get(struct context *ctx, const struct variable *variable)
{
    if (variable->index && ctx->main->values) {
        const struct variable_value *kept = &ctx->main->values[variable->index - 1];
        if (kept->len_plus_one)
            return str_of(kept->ptr, kept->len_plus_one - 1);
    }
    if (!variable->get)
        return STR_NULL;
    struct str value = run_getter(ctx, variable);
    if (variable->flags & VAR_CACHED && variable->index)
        keep_value(ctx, variable->index, value);
    return value;
}

void variable_set(struct context *ctx, const struct variable *variable, struct str value)
{
    if (variable->set)
        variable->set(ctx, variable, value);
    if (variable->index && (!variable->set || variable->flags & VAR_CACHED))
        keep_value(ctx, variable->index, value);
}

const struct variable *variable_find(struct context *ctx, struct str name)
{
    const struct variables *registry = ctx->cycle->variables[ctx->realm];
    const struct bound_variable *bound = table_get(&registry->by_name, name);
    if (!bound) {
        name = pool_lower(ctx->pool, name);
        bound = table_get(&registry->by_name, name);
    }
    if (bound)
        return bound->origin == ORIGIN_NONE ? NULL : &bound->variable;
    struct variable *variable = POOL_NEW(ctx->pool, struct variable);
    if (!bind_to_prefix(registry, name, variable))
        return NULL;
    if (!variable->set)
        variable->flags &= ~(unsigned)VAR_CHANGEABLE; /* it has nowhere to keep a value */
    return variable;
}
