/* WebDAV's methods that change files: requests are checked on the loop, and carried out on the work pool. */
#include "core/conf_access.h"
#include "core/date.h"
#include "core/tree.h"
#include "http/blocking.h"
#include "http/body.h"
#include "http/core.h"
#include "http/open_file.h"
#include "http/output.h"
#include "http/uri.h"
#include "os/file.h"

#include <errno.h>
#include <sys/stat.h>

#define DAV_METHODS (METHOD_PUT | METHOD_DELETE | METHOD_MKCOL | METHOD_COPY | METHOD_MOVE)

enum depth { DEPTH_ABSENT, DEPTH_ZERO, DEPTH_INFINITY, DEPTH_OTHER };

struct dav_conf {
    unsigned methods;
    mode_t access;
    bool create_full_put_path;
    int64_t min_delete_depth;
};

MODULE_CONF(http_dav, struct dav_conf)

struct change {
    struct http_job job;
    const struct dav_conf *conf;
    enum http_method method;
    struct str path, destination; /* without a final slash */
    bool is_collection;           /* the URI has one */
    bool overwrites;
    enum depth depth;
    struct chain content;
    time_t date;

    unsigned status;
    int error;
    const char *problem; /* why it was refused, for the log */
};

static unsigned refuse_change(struct change *change, unsigned status, const char *problem)
{
    change->problem = problem;
    return status;
}

/* `done` if there was no error, and `absent` if a name was missing. */
static unsigned outcome(struct change *change, int error, unsigned done, unsigned absent)
{
    change->error = error;
    if (!error)
        return done;
    if (error == EEXIST)
        return 405;
    if (error == ENOSPC || error == EDQUOT)
        return 507;
    return file_error_is_absence(error) ? absent : file_error_status(error);
}

static int make_parents(const struct change *change, struct str path)
{
    return file_make_parents(path.ptr, file_directory_mode(change->conf->access)) ? 0 : errno;
}

static unsigned put_file(struct change *change)
{
    struct stat info;
    bool exists = stat(change->path.ptr, &info) == 0;
    if (exists && S_ISDIR(info.st_mode))
        return refuse_change(change, 409, "it is a directory");
    int error = !exists && change->conf->create_full_put_path ? make_parents(change, change->path) : 0;
    if (!error)
        error = tree_write_file(change->path.ptr, &change->content, change->conf->access, change->date);
    return outcome(change, error, exists ? 204 : 201, 500);
}

static unsigned delete_path(struct change *change)
{
    struct stat info;
    if (lstat(change->path.ptr, &info) < 0)
        return outcome(change, errno, 0, errno == ENOTDIR ? 409 : 404);
    if (S_ISDIR(info.st_mode) != change->is_collection && !S_ISLNK(info.st_mode))
        return refuse_change(change, 409, "a directory's URI, and no other, ends in a slash");
    if (change->depth != DEPTH_ABSENT && change->depth != DEPTH_INFINITY &&
        (change->is_collection || change->depth != DEPTH_ZERO))
        return refuse_change(change, 400, "the \"Depth\" header is invalid");
    return outcome(change, tree_remove(change->path.ptr), 204, 404);
}

/* Returns 0 once the destination may be written. */
static unsigned clear_destination(struct change *change)
{
    struct stat info;
    if (lstat(change->destination.ptr, &info) < 0)
        return errno == ENOENT ? 0 : outcome(change, errno, 0, 404);
    if (S_ISDIR(info.st_mode) && !change->is_collection)
        return refuse_change(change, 409, "the destination is a directory");
    if (!change->overwrites)
        return refuse_change(change, 412, "the destination exists");
    return change->is_collection ? outcome(change, tree_remove(change->destination.ptr), 0, 404) : 0;
}

static int transfer(const struct change *change)
{
    const char *from = change->path.ptr, *to = change->destination.ptr;
    mode_t mode = change->conf->access;
    if (change->method == METHOD_COPY)
        return change->is_collection && change->depth == DEPTH_ZERO ? tree_make_directory(to, mode)
                                                                    : tree_copy(from, to, mode);
    int error = change->is_collection ? 0 : make_parents(change, change->destination);
    return error ? error : tree_move(from, to, mode);
}

static unsigned copy_or_move(struct change *change)
{
    struct stat info;
    if (lstat(change->path.ptr, &info) < 0)
        return outcome(change, errno, 0, 404);
    if (S_ISDIR(info.st_mode) && !change->is_collection)
        return refuse_change(change, 400, "it is a collection");
    if (!S_ISDIR(info.st_mode) && change->is_collection)
        return outcome(change, ENOTDIR, 0, 404);
    unsigned status = clear_destination(change);
    if (status)
        return status;
    return change->is_collection ? outcome(change, transfer(change), 201, 404)
                                 : outcome(change, transfer(change), 204, 500);
}

static void carry_out(struct http_job *job)
{
    struct change *change = CONTAINER_OF(job, struct change, job);
    if (change->method == METHOD_PUT)
        change->status = put_file(change);
    else if (change->method == METHOD_DELETE)
        change->status = delete_path(change);
    else if (change->method == METHOD_MKCOL)
        change->status = outcome(change, tree_make_directory(change->path.ptr, change->conf->access), 201, 409);
    else
        change->status = copy_or_move(change);
}

static void answer(struct http_job *job)
{
    const struct change *change = CONTAINER_OF(job, struct change, job);
    struct http_request *r = job->request;
    if (change->status >= 400)
        log_error(&r->ctx.log, change->status >= 500 ? LEVEL_CRIT : LEVEL_ERROR, change->error,
                  "%.*s \"%s\" failed%s%s", STR_ARG(r->in.method_name), change->path.ptr, change->problem ? ": " : "",
                  change->problem ? change->problem : "");
    if (change->status == 201 && !change->destination.ptr)
        http_set_location(r, escaped(r->ctx.pool, r->uri, ESCAPE_URI));
    http_resume(r, (int)change->status);
}

static unsigned refuse(struct http_request *r, unsigned status, const char *why)
{
    log_error(&r->ctx.log, LEVEL_ERROR, 0, "%s", why);
    return status;
}

static struct str path_for(struct http_request *r, struct str uri)
{
    struct str own = r->uri;
    r->uri = uri;
    struct str path = http_map_path(r, NULL);
    r->uri = own;
    while (path.len > 1 && str_ends(path, STR("/")))
        path = pool_str(r->ctx.pool, str_take(path, path.len - 1));
    return path;
}

static enum depth depth_of(const struct http_request *r)
{
    struct str depth = fields_get_named(&r->in.fields, STR("Depth"));
    if (!depth.ptr)
        return DEPTH_ABSENT;
    if (str_is(depth, "0"))
        return DEPTH_ZERO;
    return str_ieq(depth, STR("infinity")) ? DEPTH_INFINITY : DEPTH_OTHER;
}

/* The URI that Destination names on this host, or absent. */
static struct str destination_uri(struct http_request *r, struct str value)
{
    struct str scheme = http_is_secure(r) ? STR("https://") : STR("http://"), host, port;
    if (str_istarts(value, scheme)) {
        value = str_drop(value, scheme.len);
        ssize_t slash = str_find_char(value, '/');
        if (slash < 0 || !uri_parse_host(r->ctx.pool, str_take(value, (size_t)slash), &host, &port) ||
            !str_eq(host, r->host))
            return STR_NULL;
        value = str_drop(value, (size_t)slash);
    }
    struct uri_parts parts;
    if (!str_starts(value, STR("/")) || !uri_parse_internal(r->ctx.pool, value, &parts) ||
        !uri_parse(r->ctx.pool, value, true, &parts))
        return STR_NULL;
    const struct location *alias = http_alias_location(r);
    return alias && !str_starts(parts.path, alias->name) ? STR_NULL : parts.path;
}

/* Whether one path is, or lies in, the other. Repeated slashes count as one. */
static bool paths_overlap(struct str a, struct str b)
{
    while (a.len && b.len) {
        if (!str_eq(str_cut(&a, '/'), str_cut(&b, '/')))
            return false;
        while (str_skip(&a, "/") || str_skip(&b, "/"))
            continue;
    }
    return true;
}

static unsigned check_transfer(struct http_request *r, struct change *change)
{
    struct str value = fields_get_named(&r->in.fields, STR("Destination"));
    if (!value.ptr)
        return refuse(r, 400, "client sent no \"Destination\" header");
    struct str uri = destination_uri(r, value);
    change->destination = uri.ptr ? path_for(r, uri) : STR_NULL;
    if (!change->destination.ptr)
        return refuse(r, 400, "client sent invalid \"Destination\" header, or one for another repository");
    if (str_ends(uri, STR("/")) != change->is_collection)
        return refuse(r, 409, "both URI and \"Destination\" should be either collections or non-collections");
    if (change->depth == DEPTH_OTHER || (change->depth == DEPTH_ZERO && change->method == METHOD_MOVE))
        return refuse(r, 400, "client sent invalid \"Depth\" header");
    struct str overwrite = fields_get_named(&r->in.fields, STR("Overwrite"));
    change->overwrites = !overwrite.ptr || str_ieq(overwrite, STR("T"));
    if (!change->overwrites && !str_ieq(overwrite, STR("F")))
        return refuse(r, 400, "client sent invalid \"Overwrite\" header");
    if (paths_overlap(change->path, change->destination))
        return refuse(r, 403, "URI and \"Destination\" are the same, or one is inside the other");
    return 0;
}

static int64_t count_segments(struct str uri)
{
    int64_t count = 0;
    while (uri.ptr)
        count += str_cut(&uri, '/').len > 0;
    return count;
}

/* Returns 0, or the status that refuses the request. */
static unsigned check_request(struct http_request *r, struct change *change)
{
    if (change->method == METHOD_PUT && change->is_collection)
        return refuse(r, 409, "cannot PUT to a collection");
    if (change->method == METHOD_PUT)
        return fields_has(&r->in.fields, FIELD_CONTENT_RANGE) ? refuse(r, 501, "PUT with range is unsupported") : 0;
    if (r->in.has_body)
        return refuse(r, 415, "a body is unsupported with this method");
    if (change->method == METHOD_MKCOL)
        return change->is_collection ? 0 : refuse(r, 409, "MKCOL can create a collection only");
    if (change->method != METHOD_DELETE)
        return check_transfer(r, change);
    if (count_segments(r->uri) < change->conf->min_delete_depth)
        return refuse(r, 409, "insufficient URI depth to DELETE; see \"min_delete_depth\"");
    return 0;
}

/* An error page may keep the method of a request whose body was refused, and a mirror may be given none. */
static bool body_is_lost(const struct http_request *r)
{
    return !r->body->is_whole || (r->main->in.has_body && !r->in.has_body);
}

static void on_body(struct http_request *r)
{
    if (body_is_lost(r)) {
        http_resume(r, (int)refuse(r, 500, "PUT request body is unavailable"));
        return;
    }
    struct change *change = context_data(&r->ctx, &http_dav_module);
    struct str date = fields_get(&r->in.fields, FIELD_DATE);
    change->date = date.ptr ? date_parse(date) : -1;
    chain_share(&change->content, &r->body->whole);
    chain_clear_with(&change->content, r->ctx.pool);
    int result = http_job_start(r, &change->job);
    if (result != STEP_TAKEN)
        http_resume(r, result);
}

static int change_files(struct http_request *r)
{
    const struct dav_conf *conf = http_dav_conf(r->ctx.scope);
    if (!(r->in.method & conf->methods & DAV_METHODS))
        return STEP_NEXT;
    struct change *change = context_add_data(&r->ctx, &http_dav_module, sizeof(*change));
    *change = (struct change){{.run = carry_out, .done = answer}, conf, r->in.method, path_for(r, r->uri)};
    change->is_collection = str_ends(r->uri, STR("/"));
    change->depth = depth_of(r);
    unsigned status = change->path.ptr ? check_request(r, change) : http_unmapped_status(r);
    if (status)
        return (int)status;
    if (change->method != METHOD_PUT)
        return http_job_start(r, &change->job);
    http_read_body(r, on_body);
    return STEP_TAKEN;
}

static const struct conf_name methods[] = {{"off", METHOD_OTHER},
                                           {"PUT", METHOD_PUT},
                                           {"DELETE", METHOD_DELETE},
                                           {"MKCOL", METHOD_MKCOL},
                                           {"COPY", METHOD_COPY},
                                           {"MOVE", METHOD_MOVE},
                                           {0}};

static const struct directive directives[] = {
    {"dav_methods", IN_HTTP_ANY, CONF_BITS(struct dav_conf, methods, methods), "off",
     "The methods by which clients may change the files under root or alias."},
    {"dav_access", IN_HTTP_ANY, CONF_ACCESS(struct dav_conf, access), "user:rw",
     "Who may read and write new files and directories."},
    {"create_full_put_path", IN_HTTP_ANY, CONF_FLAG(struct dav_conf, create_full_put_path), "off",
     "Let PUT create the directories that a file needs."},
    {"min_delete_depth", IN_HTTP_ANY, CONF_NUMBER(struct dav_conf, min_delete_depth), "0",
     "The fewest segments that a URI must have for DELETE."},
    {0},
};

const struct module http_dav_module = {
    .name = "http_dav",
    .directives = directives,
    .conf_size = sizeof(struct dav_conf),
    .http = &(const struct http_hooks){.phases[PHASE_CONTENT] = change_files},
};
