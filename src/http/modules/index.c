/* Redirects a request for a directory to its index file. */
#include "http/core.h"
#include "http/open_file.h"
#include "http/uri.h"

#include <errno.h>

struct index_conf {
    template_array names;
};

MODULE_CONF(http_index, struct index_conf)

static int refuse(struct http_request *r, struct str path, int error)
{
    unsigned status = file_error_status(error);
    if (status == 403)
        log_error(&r->ctx.log, LEVEL_ERROR, error, "\"%s\" is forbidden", path.ptr);
    else if (status != 404)
        return (int)http_file_failed(r, error, "stat()", path);
    else if (http_file_conf(r->ctx.scope)->log_not_found)
        log_error(&r->ctx.log, LEVEL_ERROR, error, "\"%s\" is not found", path.ptr);
    return (int)status;
}

/* Whether the directory is missing; one that cannot be examined may yet hold a readable file. */
static bool is_missing(struct http_request *r, struct str directory)
{
    enum file_kind kind;
    return !http_test_file(r, directory, &kind) && errno == ENOENT;
}

static int redirect_to(struct http_request *r, struct str uri)
{
    http_redirect(r, uri, r->args);
    return STEP_TAKEN;
}

static int find_index(struct http_request *r)
{
    if (!http_wants_index(r))
        return STEP_NEXT;
    struct str directory = STR_NULL;
    ARRAY_FOR(entry, &http_index_conf(r->ctx.scope)->names) {
        struct str name = template_eval(*entry, &r->ctx);
        if (!name.len || (!(*entry)->is_constant && uri_is_unsafe(name)))
            continue;
        if (name.ptr[0] == '/')
            return redirect_to(r, name);

        bool is_first = !directory.ptr;
        if (is_first)
            directory = http_map_path(r, NULL);
        if (!directory.ptr)
            return (int)http_unmapped_status(r);
        struct str path = pool_join(r->ctx.pool, directory, name);
        enum file_kind kind;
        if (http_test_file(r, path, &kind))
            return redirect_to(r, pool_join(r->ctx.pool, r->uri, name));
        int error = errno;
        if (error != ENOENT || (is_first && str_ends(directory, STR("/")) && is_missing(r, directory)))
            return refuse(r, path, error);
    }
    return STEP_NEXT;
}

static bool set_index(struct conf *cf, void *field)
{
    for (unsigned i = 0; i < cf->count; i++) {
        if (!cf->args[i].len)
            return conf_error(cf, "index \"\" in \"index\" directive is invalid");
        if (cf->args[i].ptr[0] == '/' && i + 1 < cf->count)
            conf_warn(cf, "only the last index in \"index\" directive should be absolute");
    }
    return conf_set_templates(cf, field);
}

static const struct directive directives[] = {
    {"index", IN_HTTP_ANY, CONF_CUSTOM(struct index_conf, names, set_index, 1, CONF_MANY, "file ...", CONF_REPEAT),
     "index.html", "The files that stand for a directory, tried in order. The last may be an absolute URI."},
    {0},
};

const struct module http_index_module = {
    .name = "http_index",
    .directives = directives,
    .conf_size = sizeof(struct index_conf),
    .always = true,
    .http = &(const struct http_hooks){.phases[PHASE_CONTENT] = find_index},
};
