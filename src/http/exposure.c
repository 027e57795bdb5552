/* Finds sensitive handlers that are reachable from beyond loopback with no access rule. */
#include "http/exposure.h"
#include "event/listen.h"
#include "http/core.h"

struct sensitive {
    const struct scope *scope;
    const struct conf_node *node;
    struct exposure what;
};

typedef ARRAY(struct sensitive) sensitive_array;

extern unsigned http_exposure_slot;

void http_warn_if_exposed(struct conf *cf, struct exposure what)
{
    sensitive_array *all = cycle_shared(cf->cycle, http_exposure_slot, sizeof *all);

    if (cf->cycle->options->testing)
        *ARRAY_PUSH(cf->pool, all) = (struct sensitive){cf->scope, cf->node, what};
}

static bool denies_somebody(const struct scope *scope)
{
    while (scope && !conf_given(scope, "allow") && !conf_given(scope, "deny"))
        scope = scope->parent;
    for (const struct conf_node *line = scope ? scope->node->children : NULL; line; line = line->next) {
        if (str_is(line->name, "deny"))
            return true;
        if (str_is(line->name, "allow") && line->count && str_is(line->args[0], "all"))
            break;
    }
    return false;
}

static struct str setting(const struct scope *scope, const char *name)
{
    const struct conf_node *node = conf_inherited(scope, name);

    return node && node->count ? node->args[0] : STR("off");
}

static bool covers(const struct scope *limit_except, unsigned methods)
{
    for (unsigned method = 1; method <= METHOD_CONNECT; method <<= 1)
        if (methods & method && http_scope_for_method(limit_except->parent, (enum http_method)method) != limit_except)
            return false;
    return true;
}

static bool is_guarded(const struct scope *scope, unsigned methods)
{
    for (const struct scope *inner = scope->first_child; inner; inner = inner->next_sibling)
        if (inner->level == IN_LIMIT_EXCEPT && covers(inner, methods) && is_guarded(inner, methods))
            return true;
    return denies_somebody(scope) || !str_is(setting(scope, "auth_basic"), "off") ||
           !str_is(setting(scope, "auth_request"), "off") || str_is(setting(scope, "ssl_verify_client"), "on") ||
           conf_inherited(scope, "internal");
}

/* The block, or a location inside it that inherits the directive, that no rule covers; or NULL. */
static const struct scope *open_block(const struct sensitive *sensitive, const struct scope *scope)
{
    if (!is_guarded(scope, sensitive->what.methods) && !conf_given(scope, "return"))
        return scope;
    for (const struct scope *inner = scope->first_child; inner && sensitive->what.in_every_location;
         inner = inner->next_sibling) {
        bool inherits = inner->level == IN_LOCATION && !conf_given(inner, sensitive->node->name.ptr) &&
                        !str_starts(inner->node->args[0], STR("@"));
        const struct scope *found = inherits ? open_block(sensitive, inner) : NULL;

        if (found)
            return found;
    }
    return NULL;
}

static const struct binding *public_binding(const struct scope *scope)
{
    while (scope && scope->level != IN_SERVER)
        scope = scope->parent;
    if (!scope)
        return NULL;
    ARRAY_FOR(binding, &server_conf(scope)->bindings)
        if (!addr_is_loopback(&(*binding)->addr))
            return *binding;
    return NULL;
}

static void finish(struct conf *cf)
{
    const sensitive_array *all = cycle_shared(cf->cycle, http_exposure_slot, sizeof *all);

    if (conf_has_failed(cf))
        return;
    ARRAY_FOR(each, all) {
        const struct binding *binding = public_binding(each->scope);
        const struct scope *open = binding ? open_block(each, each->scope) : NULL;

        if (!open)
            continue;
        conf_point_at(cf, open == each->scope ? each->node : open->node);
        conf_warn(cf,
                  "\"%s\" is reachable from beyond loopback, on %s, with no access rule; "
                  "add \"allow\" and \"deny\", or \"auth_basic\"",
                  each->node->name.ptr, addr_str(cf->pool, &binding->addr, true).ptr);
    }
}

const struct module http_exposure_module = {
    .name = "http_exposure",
    .finish = finish,
};
