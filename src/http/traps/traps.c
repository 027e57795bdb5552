/* Under -t, warns about configurations that load but seldom mean what they say. */
#include "http/core.h"
#include "http/traps/unreachable.h"

typedef ARRAY(const struct conf_node *) node_array;

static bool sets_field(const struct scope *scope, const char *directive, struct str name)
{
    for (const struct conf_node *line = scope->node->children; line; line = line->next) {
        if (str_is(line->name, directive) && str_ieq(line->args[0], name))
            return true;
    }
    return false;
}

static struct str inheritance(const struct scope *scope, const char *directive, struct pool *pool)
{
    const struct conf_node *node = conf_inherited(scope, pool_printf(pool, "%s_inherit", directive).ptr);
    return node ? node->args[0] : STR("on");
}

/* The lines of this directive that would apply in `scope` if it had none of its own. */
static node_array inherited_lines(const struct scope *scope, const char *directive, struct pool *pool)
{
    node_array lines = {0};
    for (const struct scope *outer = scope->parent; outer->node; outer = outer->parent) {
        for (const struct conf_node *line = conf_given(outer, directive); line; line = line->next) {
            if (str_is(line->name, directive))
                *ARRAY_PUSH(pool, &lines) = line;
        }
        struct str how = inheritance(outer, directive, pool);
        if (str_is(how, "off") || (str_is(how, "on") && conf_given(outer, directive)))
            break;
    }
    return lines;
}

static void check_hidden_fields(struct conf *cf, const struct scope *scope, const char *directive)
{
    const struct conf_node *own = conf_given(scope, directive), *first_hidden = NULL;
    if (!own || !str_is(inheritance(scope, directive, cf->pool), "on"))
        return;
    struct text names = TEXT_IN(cf->pool);
    node_array lines = inherited_lines(scope, directive, cf->pool);
    ARRAY_FOR(line, &lines) {
        if (sets_field(scope, directive, (*line)->args[0]))
            continue;
        text_printf(&names, "%s\"%s\"", first_hidden ? ", " : "", (*line)->args[0].ptr);
        first_hidden = first_hidden ? first_hidden : *line;
    }
    if (!first_hidden)
        return;
    conf_point_at(cf, own);
    conf_warn(cf, "\"%s\" hides the inherited %s, from %s:%u; repeat them in this block%s", directive,
              text_str(&names).ptr, conf_node_path(first_hidden), first_hidden->line,
              str_starts(str_c(directive), STR("add_"))
                  ? pool_printf(cf->pool, ", or add \"%s_inherit merge\"", directive).ptr
                  : "");
}

static void check_alias(struct conf *cf, const struct scope *scope)
{
    const struct conf_node *alias = conf_given(scope, "alias");
    const struct location *location = alias ? http_location_of(scope) : NULL;
    if (!location || location->kind != LOCATION_PREFIX)
        return;
    const char *path = alias->args[0].ptr, *last_name = strrchr(path, '/');
    bool alias_has_slash = str_ends(alias->args[0], STR("/")), location_has_slash = str_ends(location->name, STR("/"));
    conf_point_at(cf, alias);
    if (location_has_slash && !alias_has_slash && !strchr(last_name ? last_name : path, '$'))
        conf_warn(cf, "\"alias\" lacks the trailing slash of its location, so \"%sfile\" means \"%sfile\"",
                  location->name.ptr, path);
    else if (alias_has_slash && !location_has_slash)
        conf_warn(cf, "the location lacks the trailing slash of its \"alias\", so \"%sfile\" means \"%sfile\" too",
                  location->name.ptr, path);
}

static void check(struct conf *cf, const struct scope *scope)
{
    static const char *const lists[] = {"add_header", "add_trailer", "proxy_set_header", "grpc_set_header"};
    for (size_t i = 0; i < COUNT_OF(lists); i++)
        check_hidden_fields(cf, scope, lists[i]);
    check_alias(cf, scope);
    warn_of_unreachable_locations(cf, scope);
    for (const struct scope *inner = scope->first_child; inner; inner = inner->next_sibling)
        check(cf, inner);
}

static void finish(struct conf *cf)
{
    const struct scope *http = cf->cycle->realms[REALM_HTTP];
    if (http && cf->cycle->options->testing && !conf_has_failed(cf))
        check(cf, http);
}

const struct module http_traps_module = {.name = "http_traps", .finish = finish};
