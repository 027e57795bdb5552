/* The try_files directive: the first of several files that exists, or else a fallback. */
#include "http/core.h"
#include "http/open_file.h"

#include <errno.h>

struct candidate {
    const struct template *name;
    bool is_directory;
};

struct try_files {
    const struct scope *scope; /* no block inside it inherits the directive */
    ARRAY(struct candidate) candidates;
    const struct template *fallback; /* NULL with a status */
    unsigned status;
};

struct try_files_conf {
    const struct try_files *list;
};

MODULE_CONF(http_try_files, struct try_files_conf)

/* The part of the URI that a prefix location's alias replaces; empty under root. */
static struct str aliased_part(const struct http_request *r)
{
    const struct location *alias = http_alias_location(r);
    return str_take(r->uri, alias && alias->kind != LOCATION_REGEX ? alias->name.len : 0);
}

/* A name made of variables, such as $uri, loses the aliased part. As in nginx, so does the fallback. */
static struct str evaluate(struct http_request *r, const struct template *name)
{
    struct str value = template_eval(name, &r->ctx), aliased = aliased_part(r);
    return !name->is_constant && str_starts(value, aliased) ? str_drop(value, aliased.len) : value;
}

static bool exists(struct http_request *r, struct str name, bool is_directory)
{
    struct str path = http_path_in_root(r, name, NULL);
    enum file_kind kind;
    if (!path.ptr)
        return false;
    if (http_test_file(r, path, &kind))
        return (kind == FILE_DIRECTORY) == is_directory;
    if (!file_error_is_absence(errno))
        log_error(&r->ctx.log, LEVEL_CRIT, errno, "stat() \"%s\" failed", path.ptr);
    return false;
}

static void adopt_name(struct http_request *r, struct str name, bool is_directory)
{
    const struct location *alias = http_alias_location(r);
    if (!alias) {
        r->uri = name;
    } else if (alias->kind != LOCATION_REGEX) {
        r->uri = pool_join(r->ctx.pool, aliased_part(r), name);
    } else if (!is_directory) {
        r->uri = name;
        r->uri_replaces_alias = true;
    }
}

static int fall_back(struct http_request *r, const struct try_files *list)
{
    if (!list->fallback)
        return (int)list->status;
    struct str target = evaluate(r, list->fallback);
    if (str_starts(target, STR("@"))) {
        http_redirect_named(r, target);
    } else {
        struct str uri = str_cut(&target, '?');
        http_redirect(r, uri, target);
    }
    return STEP_TAKEN;
}

static int try_files(struct http_request *r)
{
    const struct try_files *list = http_try_files_conf(r->ctx.scope)->list;
    if (!list || list->scope != r->ctx.scope)
        return STEP_NEXT;
    if (r->location_is_stale && http_alias_location(r) && !http_map_path(r, NULL).ptr)
        return (int)http_unmapped_status(r);
    ARRAY_FOR(candidate, &list->candidates) {
        struct str name = evaluate(r, candidate->name);
        if (exists(r, name, candidate->is_directory)) {
            adopt_name(r, name, candidate->is_directory);
            return STEP_NEXT;
        }
    }
    return fall_back(r, list);
}

static bool read_fallback(struct conf *cf, struct try_files *list, struct str arg)
{
    if (!str_starts(arg, STR("="))) {
        list->fallback = template_compile(cf, arg);
        return list->fallback != NULL;
    }
    int64_t status = str_to_number(str_drop(arg, 1));
    if (status < 200 || status > 999)
        return conf_error(cf, "invalid code \"%s\"", arg.ptr);
    list->status = (unsigned)status;
    return true;
}

static bool set_try_files(struct conf *cf, void *field)
{
    struct try_files *list = POOL_NEW(cf->pool, struct try_files);
    list->scope = cf->scope;
    for (unsigned i = 0; i + 1 < cf->count; i++) {
        struct str name = cf->args[i];
        struct candidate *candidate = ARRAY_PUSH(cf->pool, &list->candidates);
        candidate->is_directory = str_ends(name, STR("/"));
        candidate->name = template_compile(cf, str_take(name, name.len - candidate->is_directory));
        if (!candidate->name)
            return false;
    }
    *(const struct try_files **)field = list;
    return read_fallback(cf, list, cf->args[cf->count - 1]);
}

static const struct directive directives[] = {
    {"try_files", IN_SERVER | IN_LOCATION,
     CONF_CUSTOM(struct try_files_conf, list, set_try_files, 2, CONF_MANY, "file ... uri | @name | =code", 0), NULL,
     "Goes on with the first file that exists, or directory if the name ends in a slash. Failing that, it redirects "
     "to the last argument or answers with its code."},
    {0},
};

const struct module http_try_files_module = {
    .name = "http_try_files",
    .directives = directives,
    .conf_size = sizeof(struct try_files_conf),
    .http = &(const struct http_hooks){.phases[PHASE_PRECONTENT] = try_files},
};
