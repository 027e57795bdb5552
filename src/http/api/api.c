/* The api directive: maps a request's URI to a path in the API, and that to its branch. */
#include "http/api/config.h"
#include "http/api/status.h"
#include "http/core.h"
#include "http/exposure.h"

#define WRITING_METHODS (METHOD_PUT | METHOD_PATCH | METHOD_DELETE)

struct api_point {
    const struct template *path;
    const struct location *location;
    bool writes;
};

struct http_api_conf {
    struct api_point point;
};

MODULE_CONF(http_api, struct http_api_conf)

/* As under alias, the directive's path replaces what the location matched. */
static struct str path_of(struct http_request *r, const struct api_point *point)
{
    struct str base = template_eval(point->path, &r->ctx);
    if (point->location->kind != LOCATION_PREFIX || !str_starts(r->uri, point->location->name))
        return api_trim_path(base);
    struct str tail = api_trim_path(str_drop(r->uri, point->location->name.len));
    return api_trim_path(pool_join(r->ctx.pool, pool_join(r->ctx.pool, api_trim_path(base), STR("/")), tail));
}

static int handle(struct http_request *r)
{
    const struct api_point *point = &http_api_conf(r->ctx.scope)->point;
    struct str path = path_of(r, point), rest = path, branch = str_cut(&rest, '/');
    bool is_config = str_is(branch, "config");
    if (r->in.method & (METHOD_GET | METHOD_HEAD)) {
        json_t *root = json_object();
        if (!path.len || str_is(branch, "status"))
            api_put(root, "status", status_tree(r, rest));
        if (!path.len || is_config)
            api_put(root, "config", config_tree(r));
        return api_reply_subtree(r, root, path);
    }
    if (!is_config || !point->writes)
        return api_refuse_method(r, "GET, HEAD", is_config ? " The \"api\" directive needs \"write\" for that." : "");
    if (!(r->in.method & WRITING_METHODS))
        return api_refuse_method(r, "GET, HEAD, PUT, PATCH, DELETE", "");
    return config_write(r, rest);
}

static bool set_api(struct conf *cf, void *field)
{
    struct api_point *point = field;
    *point = (struct api_point){template_compile(cf, cf->args[0]), http_location_of(cf->scope), cf->count == 2};
    if (!point->path)
        return false;
    if (point->writes && !str_is(cf->args[1], "write"))
        return conf_invalid(cf, cf->args[1]);
    struct str rest = api_trim_path(cf->args[0]), branch = str_cut(&rest, '/');
    bool is_known = !branch.len || str_is(branch, "status") || str_is(branch, "config");
    if (point->path->is_constant && (!is_known || !str_starts(cf->args[0], STR("/"))))
        return conf_error(cf, "the API has no \"%s\": its path is \"/\", or starts with \"/status/\" or \"/config/\"",
                          cf->args[0].ptr);
    if (point->writes && str_is(branch, "status"))
        return conf_error(cf, "nothing under \"/status/\" can be written; \"write\" goes with \"/config/\"");
    if (point->writes)
        http_warn_if_exposed(cf, (struct exposure){WRITING_METHODS});
    http_set_handler(cf, handle, true);
    return true;
}

static const struct directive directives[] = {
    {"api", IN_LOCATION, CONF_CUSTOM(struct http_api_conf, point, set_api, 1, 2, "path [write]", 0), NULL,
     "Serve the JSON API from this path on: /status/ has the figures, and /config/ the upstream servers, which with "
     "\"write\" can be changed."},
    {0},
};

const struct module http_api_module = {
    .name = "http_api",
    .directives = directives,
    .conf_size = sizeof(struct http_api_conf),
};
