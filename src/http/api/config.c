/* Shows the servers of upstream groups, and takes edits to them. */
#include "http/api/config.h"

#include "http/api/servers.h"
#include "http/blocking.h"
#include "http/body.h"
#include "http/target.h"
#include "upstream/group.h"
#include "upstream/peers.h"
#include "upstream/state_file.h"

#define MAX_BODY_SIZE ((size_t)64 * 1024)

static const char *const realm_names[REALM_COUNT] = {"http", "stream"};

/* One write. Its job runs on the work pool, since a state file must reach the disk. */
struct edit {
    struct http_job job;
    enum http_method method;
    enum realm realm;
    const struct upstream *group;
    struct str name;
    struct str field; /* absent for the whole server */
    struct str body;

    unsigned status;
    const char *outcome;
    struct server_problem report;
};

json_t *config_tree(struct http_request *r)
{
    bool with_defaults = api_has_argument(r, "defaults=on");
    json_t *root = json_object();
    for (int realm = 0; realm < REALM_COUNT; realm++) {
        json_t *groups = api_put(api_put(root, realm_names[realm], json_object()), "upstreams", json_object());
        ARRAY_FOR(group, upstream_groups(r->ctx.cycle, realm)) {
            if (!(*group)->scope)
                continue;
            struct pool *pool = pool_create();
            json_t *all = api_put(api_put_named(groups, (*group)->name, json_object()), "servers", json_object());
            upstream_server_array servers = peers_servers((*group)->state, pool, false);
            ARRAY_FOR(server, &servers)
                api_put_named(all, server->name, server_to_json(server, with_defaults, pool));
            pool_destroy(pool);
        }
    }
    return root;
}

/* Returns whether the status is a success. */
static bool conclude(struct edit *edit, unsigned status, const char *outcome, struct str text)
{
    edit->status = status;
    edit->outcome = outcome;
    edit->report.text = text;
    return status < 300;
}

/* The changes as an object, which the caller owns; or NULL, having concluded. */
static json_t *read_changes(struct edit *edit)
{
    json_error_t error;
    json_t *value = edit->method == METHOD_DELETE ? json_null()
                                                  : json_loadb(edit->body.len ? edit->body.ptr : "", edit->body.len,
                                                               JSON_DECODE_ANY | JSON_REJECT_DUPLICATES, &error);
    if (!value) {
        conclude(edit, 400, "JsonError",
                 pool_printf(edit->job.pool, "The body is not JSON: %s, at line %d, column %d.", error.text, error.line,
                             error.column));
        return NULL;
    }
    if (edit->field.ptr)
        return json_pack("{so}", pool_str(edit->job.pool, edit->field).ptr, value);
    if (json_is_object(value))
        return value;
    json_decref(value);
    conclude(edit, 400, "FormatError", STR("The body must be a JSON object."));
    return NULL;
}

static bool put_server(struct edit *edit, const struct upstream_server *before)
{
    struct pool *pool = edit->job.pool;
    json_t *changes = read_changes(edit);
    if (!changes)
        return false;
    bool merges = edit->method == METHOD_PATCH || edit->field.ptr;
    struct upstream_server server;
    edit->report = server_from_json(&server, edit->name, edit->realm, merges ? before : NULL, changes, pool);
    json_decref(changes);
    if (edit->report.text.ptr)
        return conclude(edit, 400, "FormatError", edit->report.text);
    const char *problem = peers_put_server(edit->group->state, &server);
    if (problem)
        return conclude(edit, 409, "Conflict", pool_printf(pool, "The group cannot take it: %s.", problem));
    if (!before)
        return conclude(edit, 201, "Created", STR("The server has been added."));
    return conclude(edit, 200, edit->method == METHOD_DELETE ? "Reset" : "Updated",
                    STR("The server has been changed."));
}

static bool make_edit(const struct upstream *group, void *data)
{
    struct edit *edit = data;
    const struct upstream_server *before = NULL;
    upstream_server_array servers = peers_servers(group->state, edit->job.pool, false);
    ARRAY_FOR(server, &servers) {
        if (!before && str_eq(server->name, edit->name))
            before = server;
    }
    if (!before && (edit->method != METHOD_PUT || edit->field.ptr))
        return conclude(edit, 404, "PathNotFound",
                        pool_printf(edit->job.pool, "The group has no server \"%.*s\".", STR_ARG(edit->name)));
    if (edit->method != METHOD_DELETE || edit->field.ptr)
        return put_server(edit, before);
    peers_remove_server(group->state, edit->name);
    return conclude(edit, 200, "Deleted", STR("The server has been removed."));
}

static void run_edit(struct http_job *job)
{
    struct edit *edit = CONTAINER_OF(job, struct edit, job);
    struct str failure = group_edit(edit->group, make_edit, edit, job->pool);
    if (failure.ptr)
        conclude(edit, 500, "StateNotSaved", pool_printf(job->pool, "Nothing has changed: %s.", failure.ptr));
}

static void answer(struct http_job *job)
{
    const struct edit *edit = CONTAINER_OF(job, struct edit, job);
    bool succeeded = edit->status < 300;
    if (succeeded || edit->status >= 500)
        log_error(&job->request->ctx.log, succeeded ? LEVEL_NOTICE : LEVEL_ERROR, 0,
                  "live edit of \"%.*s\" in upstream \"%.*s\": %s", STR_ARG(edit->name), STR_ARG(edit->group->name),
                  edit->report.text.ptr);
    json_t *body = json_pack("{ss so}", succeeded ? "success" : "error", edit->outcome, "description",
                             api_text(edit->report.text));
    if (edit->report.field.ptr)
        api_put(body, "field", api_text(edit->report.field));
    api_reply(job->request, edit->status, body);
    json_decref(body);
}

static int refuse_size(struct http_request *r)
{
    return api_fail(r, 413, "BodyTooLarge", "The body may have at most %zu bytes.", MAX_BODY_SIZE);
}

static void start_edit(struct http_request *r)
{
    struct edit *edit = context_data(&r->ctx, realm_names);
    if (r->body->whole.len > MAX_BODY_SIZE) {
        refuse_size(r);
        return;
    }
    edit->body = chain_flatten(&r->body->whole, r->ctx.pool);
    http_resume(r, http_job_start(r, &edit->job));
}

static bool has_json_type(const struct http_request *r)
{
    struct str field = fields_get(&r->in.fields, FIELD_CONTENT_TYPE);
    if (!field.ptr)
        return r->in.method == METHOD_DELETE;
    struct str type = str_trim(str_cut(&field, ';'));
    return str_ieq(type, STR("application/json")) || str_ieq(type, STR("application/merge-patch+json"));
}

/* Splits "ADDRESS[/FIELD]". A unix socket's address has slashes of its own. */
static void read_target(struct edit *edit, struct str rest, struct pool *pool)
{
    ssize_t slash = str_rfind_char(rest, '/');
    struct str last = str_drop(rest, (size_t)(slash + 1));
    bool has_field = slash >= 0 && (!str_starts(rest, STR("unix:")) || server_has_field(last, pool));
    edit->name = pool_str(pool, has_field ? str_take(rest, (size_t)slash) : rest);
    edit->field = has_field ? last : STR_NULL;
}

int config_write(struct http_request *r, struct str path)
{
    if (http_is_cross_origin(r))
        return api_fail(r, 403, "CrossOrigin", "A page from another origin may not write.");
    struct edit *edit = context_add_data(&r->ctx, realm_names, sizeof(*edit));
    *edit = (struct edit){.job = {run_edit, answer}, .method = r->in.method};

    struct str rest = api_trim_path(path), realm = str_cut(&rest, '/');
    edit->realm = str_is(realm, realm_names[REALM_STREAM]) ? REALM_STREAM : REALM_HTTP;
    bool is_group = str_is(realm, realm_names[edit->realm]) && str_skip(&rest, "upstreams/");
    struct str name = str_cut(&rest, '/');
    if (!is_group || !str_skip(&rest, "servers/"))
        return api_refuse_method(r, "GET, HEAD", " Write to {http,stream}/upstreams/NAME/servers/ADDRESS.");
    edit->group = upstream_find(r->ctx.cycle, edit->realm, &(struct endpoint){.host = name}, 0);
    if (!edit->group || !edit->group->scope)
        return api_fail(r, 404, "PathNotFound", "There is no upstream \"%.*s\".", STR_ARG(name));
    read_target(edit, rest, r->ctx.pool);
    if (edit->field.ptr && !server_has_field(edit->field, r->ctx.pool))
        return api_fail(r, 404, "PathNotFound", "A server has no field \"%.*s\".", STR_ARG(edit->field));
    if (!has_json_type(r))
        return api_fail(r, 415, "UnsupportedMediaType", "Send \"Content-Type: application/json\".");
    if (r->in.content_length > (int64_t)MAX_BODY_SIZE)
        return refuse_size(r);
    http_read_body(r, start_edit);
    return STEP_TAKEN;
}
