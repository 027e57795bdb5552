/* The root and alias directives: from a URI to a file name that lies under them. */
#include "http/core.h"
#include "http/uri.h"

#include <errno.h>
#include <limits.h>
#include <sys/stat.h>

struct root {
    const struct template *value;
    struct str fixed;             /* the absolute path, if it has no variables */
    const struct location *alias; /* the location whose name it replaces; NULL for "root" */
    unsigned climbs;              /* how many ".." segments the configuration itself wrote */
};

struct path_conf {
    const struct root *root;
};

MODULE_CONF(http_path, struct path_conf)

static unsigned count_written_climbs(struct conf *cf, const struct template *value)
{
    struct text shape = TEXT_IN(cf->pool);
    if (value->source.ptr[0] != '/' && value->source.ptr[0] != '$')
        text_add(&shape, str_c(cf->cycle->options->prefix));
    if (value->is_constant)
        text_add(&shape, value->source);
    else
        ARRAY_FOR(part, &value->parts)
            text_add(&shape, part->kind == PART_TEXT ? part->text : STR("$"));
    return str_count_climbs(text_str(&shape));
}

static bool check_own_variables(struct conf *cf, const struct template *value)
{
    ARRAY_FOR(part, &value->parts) {
        struct str name = part->kind == PART_VARIABLE ? str_c(part->variable->name) : STR_NULL;
        if (str_ieq(name, STR("document_root")) || str_ieq(name, STR("realpath_root")))
            return conf_error(cf, "the $%s variable cannot be used in the \"%s\" directive", name.ptr,
                              cf->directive->name);
    }
    return true;
}

static bool add_root(struct conf *cf, const struct root **field, struct str path, const struct location *alias)
{
    if (*field && !(*field)->alias == !alias)
        return conf_error(cf, "\"%s\" directive is duplicate", cf->directive->name);
    if (*field)
        return conf_error(cf, "\"%s\" directive is duplicate, \"%s\" directive was specified earlier",
                          cf->directive->name, alias ? "root" : "alias");
    const struct template *value = template_compile(cf, path);
    if (!value || !check_own_variables(cf, value))
        return false;
    struct root *root = POOL_NEW(cf->pool, struct root);
    *root = (struct root){value, .alias = alias, .climbs = count_written_climbs(cf, value)};
    if (value->is_constant)
        root->fixed = conf_prefix_path(cf, value->source);
    *field = root;
    return true;
}

static bool set_root(struct conf *cf, void *field)
{
    struct str path = cf->args[0];
    if (path.len > 1 && str_ends(path, STR("/")))
        path.len--;
    return add_root(cf, field, path, NULL);
}

static bool set_alias(struct conf *cf, void *field)
{
    const struct location *location = http_location_of(cf->scope);
    if (location->kind == LOCATION_NAMED)
        return conf_error(cf, "the \"alias\" directive cannot be used inside the named location");
    return add_root(cf, field, cf->args[0], location);
}

static struct str root_value(struct context *ctx, const struct root *root)
{
    if (root->fixed.ptr)
        return root->fixed;
    struct str value = template_eval(root->value, ctx);
    return str_starts(value, STR("/")) ? value : pool_join(ctx->pool, str_c(ctx->cycle->options->prefix), value);
}

static bool value_is_safe(struct context *ctx, const struct root *root, struct str path)
{
    if (memchr(path.ptr, '\0', path.len))
        return false;
    /* A variable that starts the root may be relative, and then the prefix comes before it. */
    struct str prefix = str_c(ctx->cycle->options->prefix);
    if (root->value->source.ptr[0] == '$' && str_starts(path, prefix))
        path = str_drop(path, prefix.len);
    return str_count_climbs(path) <= root->climbs;
}

/* Whether `tail` would lengthen the last name of a directory, and so reach a neighbour such as "/srv/www-old". */
static bool reaches_neighbour(struct pool *pool, struct str base, struct str tail)
{
    struct stat info;
    return tail.len && tail.ptr[0] != '/' && !str_ends(base, STR("/")) && stat(pool_str(pool, base).ptr, &info) == 0 &&
           S_ISDIR(info.st_mode);
}

static struct str refuse(struct context *ctx, struct str path)
{
    log_error(&ctx->log, LEVEL_ERROR, 0, "\"%.*s\" is outside the root", STR_ARG(path));
    return STR_NULL;
}

struct str http_path_in_root(struct http_request *r, struct str tail, size_t *root_len)
{
    struct context *ctx = &r->ctx;
    const struct root *root = http_path_conf(ctx->scope)->root;
    struct str base = root_value(ctx, root);
    if (!root->alias && base.len == 1 && str_starts(tail, STR("/")))
        base.len = 0;
    struct str path = pool_join(ctx->pool, base, tail);
    bool plain = root->fixed.ptr && (str_starts(tail, STR("/")) || str_ends(base, STR("/")));
    if (uri_is_unsafe(tail) || (!plain && !value_is_safe(ctx, root, path)))
        return refuse(ctx, path);
    if (root->fixed.ptr && reaches_neighbour(ctx->pool, base, tail))
        return refuse(ctx, path);
    if (root_len)
        *root_len = base.len;
    return path;
}

const struct location *http_alias_location(const struct http_request *r)
{
    return http_path_conf(r->ctx.scope)->root->alias;
}

unsigned http_unmapped_status(const struct http_request *r)
{
    return r->location_is_stale && http_alias_location(r) ? 500 : 404;
}

struct str http_map_path(struct http_request *r, size_t *root_len)
{
    const struct location *alias = http_alias_location(r);
    if (!alias)
        return http_path_in_root(r, r->uri, root_len);
    if (r->location_is_stale) {
        log_error(&r->ctx.log, LEVEL_ERROR, 0, "\"alias\" cannot be used in location \"%s\" where URI was rewritten",
                  alias->name.ptr);
        return STR_NULL;
    }
    if (alias->kind == LOCATION_REGEX)
        return http_path_in_root(r, r->uri_replaces_alias ? r->uri : STR(""), root_len);
    return http_path_in_root(r, str_drop(r->uri, alias->name.len), root_len);
}

static struct str get_document_root(struct context *ctx, const struct variable *variable)
{
    const struct root *root = http_path_conf(ctx->scope)->root;
    struct str value = root_value(ctx, root);
    if (!root->fixed.ptr && !value_is_safe(ctx, root, value))
        return refuse(ctx, value);
    return !root->alias && value.len == 1 ? STR("") : value;
}

static struct str get_realpath_root(struct context *ctx, const struct variable *variable)
{
    struct str root = get_document_root(ctx, variable);
    if (!root.len)
        return root;
    char real[PATH_MAX];
    const char *path = pool_str(ctx->pool, root).ptr;
    if (realpath(path, real))
        return pool_str(ctx->pool, str_c(real));
    log_error(&ctx->log, LEVEL_CRIT, errno, "realpath() \"%s\" failed", path);
    return STR_NULL;
}

static struct str get_request_filename(struct context *ctx, const struct variable *variable)
{
    return http_map_path(http_request_of(ctx), NULL);
}

static const struct directive directives[] = {
    {"root", IN_HTTP_ANY | IN_LOCATION_IF, CONF_CUSTOM(struct path_conf, root, set_root, 1, 1, "path", CONF_REPEAT),
     "html", "The directory to which a URI is added to name a file."},
    {"alias", IN_LOCATION, CONF_CUSTOM(struct path_conf, root, set_alias, 1, 1, "path", CONF_REPEAT), NULL,
     "The path that replaces the location's part of a URI to name a file."},
    {0},
};

static const struct variable variables[] = {
    {"document_root", VAR_HTTP, get_document_root, 0, "The value of root or alias."},
    {"realpath_root", VAR_HTTP, get_realpath_root, 0, "The value of root or alias, with symbolic links resolved."},
    {"request_filename", VAR_HTTP, get_request_filename, 0, "The file that the URI names under root or alias."},
    {0},
};

const struct module http_path_module = {
    .name = "http_path",
    .directives = directives,
    .variables = variables,
    .conf_size = sizeof(struct path_conf),
    .always = true,
};
