/* The location and limit_except blocks, and finding the one for a request. */
#include "core/radix.h"
#include "core/regex.h"
#include "http/core.h"
#include "http/output.h"

/* The locations that stand directly in one block. */
struct location_set {
    struct radix names; /* of struct namesakes */
    ARRAY(const struct location_block *) regexes;
};

struct location_block {
    struct location location;
    struct location_set inner;
    const struct scope *limited; /* its limit_except block */
    unsigned free_methods;       /* those that limit_except names */
};

/* The two locations that may share a name. */
struct namesakes {
    const struct location_block *exact, *prefix;
};

struct server_locations {
    struct location_set top;
    struct table named;
    struct table by_scope; /* every block, under the bytes of its scope's address */
};

struct location_conf {
    struct server_locations *locations;
};

MODULE_CONF(http_location, struct location_conf)

static struct str scope_key(const struct scope *const *scope)
{
    return str_of((const char *)scope, sizeof(uintptr_t));
}

static struct location_block *block_around(const struct scope *scope)
{
    while (scope && scope->level != IN_LOCATION)
        scope = scope->parent;
    return scope ? table_get(&http_location_conf(scope->parent)->locations->by_scope, scope_key(&scope)) : NULL;
}

const struct location *http_location_of(const struct scope *scope)
{
    const struct location_block *block = block_around(scope);
    return block ? &block->location : NULL;
}

void http_set_handler(struct conf *cf, http_handler *handler, bool redirects_to_slash)
{
    struct http_core_conf *conf = conf_edit(cf, cf->scope, http_core_slot);
    conf->handler = handler;
    conf->handler_scope = cf->scope;
    conf->handler_node = cf->node;
    if (cf->scope->level == IN_LOCATION)
        block_around(cf->scope)->location.redirects_to_slash = redirects_to_slash;
}

/* Takes a modifier from the front of `*word`, if it has one. */
static void read_modifier(struct str *word, struct location *location, bool *ignore_case)
{
    *ignore_case = str_skip(word, "~*");
    if (*ignore_case || str_skip(word, "~"))
        location->kind = LOCATION_REGEX;
    else if (str_skip(word, "="))
        location->kind = LOCATION_EXACT;
    else
        location->stops_regex = str_skip(word, "^~");
}

static bool read_location(struct conf *cf, struct location *location)
{
    struct str word = cf->args[0];
    bool ignore_case;
    read_modifier(&word, location, &ignore_case);
    if (cf->count == 2 && (word.len || !cf->args[0].len))
        return conf_error(cf, "invalid location modifier \"%s\"", cf->args[0].ptr);
    location->name = cf->count == 2 ? cf->args[1] : word;
    if (cf->count == 1 && cf->args[0].ptr[0] == '@')
        location->kind = LOCATION_NAMED;
    if (location->kind != LOCATION_REGEX)
        return true;
    location->regex = regex_compile(cf, location->name, ignore_case);
    return location->regex != NULL;
}

static bool check_nesting(struct conf *cf, const struct location *inner, const struct location *outer)
{
    if (outer->kind == LOCATION_EXACT || outer->kind == LOCATION_NAMED)
        return conf_error(cf, "location \"%s\" cannot be inside the %s location \"%s\"", inner->name.ptr,
                          outer->kind == LOCATION_EXACT ? "exact" : "named", outer->name.ptr);
    if (inner->kind == LOCATION_NAMED)
        return conf_error(cf, "named location \"%s\" can be on the server level only", inner->name.ptr);
    if (inner->kind != LOCATION_REGEX && !str_starts(inner->name, outer->name))
        return conf_error(cf, "location \"%s\" is outside location \"%s\"", inner->name.ptr, outer->name.ptr);
    return true;
}

static bool add_by_name(struct conf *cf, struct location_set *set, const struct location_block *block)
{
    void **place = radix_place(&set->names, cf->pool, block->location.name);
    if (!*place)
        *place = POOL_NEW(cf->pool, struct namesakes);
    struct namesakes *namesakes = *place;
    const struct location_block **own = block->location.kind == LOCATION_EXACT ? &namesakes->exact : &namesakes->prefix;
    if (*own)
        return conf_error(cf, "duplicate location \"%s\"", block->location.name.ptr);
    *own = block;
    return true;
}

static struct server_locations *locations_of(struct conf *cf)
{
    struct location_conf *conf = conf_edit(cf, cf->scope, http_location_slot);
    if (!conf->locations) {
        conf->locations = POOL_NEW(cf->pool, struct server_locations);
        conf->locations->named.pool = conf->locations->by_scope.pool = cf->pool;
    }
    return conf->locations;
}

static bool open_location(struct conf *cf, void *field)
{
    struct location_block *block = POOL_NEW(cf->pool, struct location_block), *outer = block_around(cf->scope);
    struct location *location = &block->location;
    if (!read_location(cf, location) || (outer && !check_nesting(cf, location, &outer->location)))
        return false;

    struct server_locations *all = locations_of(cf);
    location->scope = conf_open_block(cf, IN_LOCATION);
    table_put(&all->by_scope, scope_key(&location->scope), block);

    struct location_set *set = outer ? &outer->inner : &all->top;
    if (location->kind == LOCATION_REGEX)
        *ARRAY_PUSH(cf->pool, &set->regexes) = block;
    else if (location->kind != LOCATION_NAMED)
        return add_by_name(cf, set, block);
    else if (!table_get(&all->named, location->name))
        table_put(&all->named, location->name, block);
    return true;
}

static unsigned method_named(struct pool *pool, struct str name)
{
    struct text upper = TEXT_IN(pool);
    for (size_t i = 0; i < name.len; i++)
        text_char(&upper, char_upper(name.ptr[i]));
    return http_method_of(text_str(&upper));
}

static bool open_limit_except(struct conf *cf, void *field)
{
    struct location_block *block = block_around(cf->scope);
    for (unsigned i = 0; i < cf->count; i++) {
        unsigned method = method_named(cf->pool, cf->args[i]);
        if (method & (METHOD_OTHER | METHOD_TRACE))
            return conf_error(cf, "invalid method \"%s\"", cf->args[i].ptr);
        block->free_methods |= method == METHOD_GET ? METHOD_GET | METHOD_HEAD : method;
    }
    block->limited = conf_open_block(cf, IN_LIMIT_EXCEPT);
    return true;
}

struct search {
    struct http_request *request;
    struct location_observer *observer;
    const struct location_block *best;
};

enum outcome { KEEP_LOOKING, SETTLED, NEEDS_SLASH, FAILED };

void http_observe_locations(struct http_request *r, struct location_observer *observer)
{
    struct location_observer **kept = context_add_data(&r->ctx, &http_location_module, sizeof(uintptr_t));
    *kept = observer;
}

static void note(const struct search *search, const struct location_block *block, enum location_event event)
{
    if (UNLIKELY(search->observer))
        search->observer->note(search->observer, &block->location, event);
}

static void choose(struct search *search, const struct location_block *block, enum location_event event)
{
    search->best = block;
    note(search, block, event);
}

/* The location, just below `node`, whose name adds `rest` and a slash, if it redirects. */
static const struct location_block *redirecting_block(const struct radix *node, struct str rest)
{
    const struct radix *child = radix_child(node, rest.len ? rest.ptr[0] : '/');
    if (!child || !child->value || child->label.len != rest.len + 1 || child->label.ptr[rest.len] != '/' ||
        !str_starts(child->label, rest))
        return NULL;
    const struct namesakes *namesakes = child->value;
    if (namesakes->exact && namesakes->exact->location.redirects_to_slash)
        return namesakes->exact;
    return namesakes->prefix && namesakes->prefix->location.redirects_to_slash ? namesakes->prefix : NULL;
}

/* Settles on a location that needs no further search, or leaves the longest prefix in `*prefix`. */
static enum outcome search_names(struct search *search, const struct radix *node, const struct location_block **prefix)
{
    struct str rest = search->request->uri;
    for (;;) {
        const struct namesakes *namesakes = node->value;
        if (namesakes && namesakes->exact && !rest.len) {
            choose(search, namesakes->exact, LOCATION_IS_EXACT);
            return SETTLED;
        }
        if (namesakes && namesakes->prefix)
            *prefix = namesakes->prefix;
        const struct radix *child = radix_descend(node, &rest);
        if (!child)
            break;
        node = child;
    }
    const struct location_block *slashed = rest.len || !node->value ? redirecting_block(node, rest) : NULL;
    if (!slashed)
        return KEEP_LOOKING;
    choose(search, slashed, LOCATION_NEEDS_SLASH);
    return NEEDS_SLASH;
}

/* The first that matches wins, and the search goes on among those inside it. */
static enum outcome search_regexes(struct search *search, const struct location_set *set)
{
    enum outcome outcome = KEEP_LOOKING;
    for (size_t i = 0; i < set->regexes.count;) {
        const struct location_block *block = set->regexes.items[i++];
        enum regex_result result = regex_match(block->location.regex, search->request->uri, &search->request->ctx);
        if (result == REGEX_FAILED)
            return FAILED;
        if (result == REGEX_MISSED) {
            note(search, block, LOCATION_REGEX_MISSED);
            continue;
        }
        choose(search, block, LOCATION_REGEX_MATCHED);
        outcome = SETTLED;
        set = &block->inner;
        i = 0;
    }
    return outcome;
}

static enum outcome search_set(struct search *search, const struct location_set *set)
{
    const struct location_block *prefix = NULL;
    enum outcome outcome = search_names(search, &set->names, &prefix);
    if (outcome == KEEP_LOOKING && prefix) {
        choose(search, prefix, LOCATION_LONGEST_PREFIX);
        outcome = search_set(search, &prefix->inner);
    }
    if (outcome != KEEP_LOOKING || !set->regexes.count)
        return outcome;
    if (!prefix || !prefix->location.stops_regex)
        return search_regexes(search, set);
    note(search, prefix, LOCATION_STOPPED_REGEXES);
    return KEEP_LOOKING;
}

unsigned http_redirect_to_slash(struct http_request *r)
{
    struct text target = TEXT_IN(r->ctx.pool);
    /* Without merge_slashes a path may start with two slashes, which a browser would read as a host. */
    struct str path = r->uri;
    while (str_starts(path, STR("//")))
        path = str_drop(path, 1);
    text_escaped(&target, path, ESCAPE_URI);
    text_char(&target, '/');
    if (r->args.len) {
        text_char(&target, '?');
        text_add(&target, r->args);
    }
    http_set_location(r, text_str(&target));
    return 301;
}

unsigned http_find_location(struct http_request *r)
{
    const struct server_locations *all = http_location_conf(r->ctx.server)->locations;
    struct location_observer **observer = r->ctx.data ? context_data(&r->ctx, &http_location_module) : NULL;
    struct search search = {r, observer ? *observer : NULL};
    enum outcome outcome = all ? search_set(&search, &all->top) : KEEP_LOOKING;

    const struct location_block *block = search.best;
    r->location = block ? block->location.scope : r->ctx.server;
    bool limited = block && block->limited && !(block->free_methods & r->in.method);
    if (limited)
        note(&search, block, LOCATION_LIMITS_METHOD);
    context_set_scope(&r->ctx, limited ? block->limited : r->location);
    if (outcome == NEEDS_SLASH)
        return http_redirect_to_slash(r);
    return outcome == FAILED ? 500 : 0;
}

const struct scope *http_find_named_location(const struct scope *server, struct str name)
{
    const struct server_locations *all = http_location_conf(server)->locations;
    const struct location_block *block = all ? table_get(&all->named, name) : NULL;
    return block ? block->location.scope : NULL;
}

const struct scope *http_scope_for_method(const struct scope *location, enum http_method method)
{
    const struct location_block *block = block_around(location);
    return block && block->limited && !(block->free_methods & method) ? block->limited : location;
}

static const struct directive directives[] = {
    {"location", IN_SERVER | IN_LOCATION,
     CONF_ACTION(open_location, 1, 2, "[= | ~ | ~* | ^~] uri | @name", CONF_BLOCK | CONF_REPEAT), NULL,
     "Holds the settings for the URIs that have a prefix, equal a string or match a regular expression."},
    {"limit_except", IN_LOCATION, CONF_ACTION(open_limit_except, 1, CONF_MANY, "method ...", CONF_BLOCK), NULL,
     "Holds access rules for every method but those named. GET implies HEAD."},
    {0},
};

const struct module http_location_module = {
    .name = "http_location",
    .directives = directives,
    .conf_size = sizeof(struct location_conf),
    .always = true,
};
