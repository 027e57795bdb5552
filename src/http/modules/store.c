/* *_store: keeps the bodies of responses as plain files. */
#include "core/conf_access.h"
#include "core/date.h"
#include "event/work.h"
#include "http/core.h"
#include "http/proxy/relay.h"
#include "http/uri.h"
#include "os/draft.h"
#include "os/file.h"

#include <errno.h>
#include <sys/stat.h>
#include <unistd.h>

struct store_conf {
    struct store_target {
        bool is_on;
        const struct template *path; /* NULL for the file under root or alias */
    } target;
    mode_t access;
};

MODULE_CONF_VARIANTS(http_store, struct store_conf)

struct store {
    struct fetch *fetch;
    struct str path;
    mode_t mode;
    int fd; /* -1 unless the body is being stored */
    off_t size;
    time_t modified;
    int error;
    struct chain held; /* the end of the body, which the client gets once the file is in place */
    struct work work;
    struct http_hook end;
    bool is_saving, head_is_held;
};

static void close_file(struct store *store)
{
    if (store->fd >= 0)
        close(store->fd);
    store->fd = -1;
}

static void complain(struct store *store, int error)
{
    log_error(&store->fetch->r->ctx.log, LEVEL_CRIT, error, "storing \"%s\" failed", store->path.ptr);
    close_file(store);
}

static void run_save(struct work *work)
{
    struct store *store = CONTAINER_OF(work, struct store, work);
    const struct timespec times[] = {{.tv_nsec = UTIME_OMIT}, {store->modified, store->modified < 0 ? UTIME_OMIT : 0}};
    struct draft draft;

    if (!draft_adopt(&draft, store->path.ptr, store->mode, store->fd)) {
        store->error = errno;
        return;
    }
    futimens(draft.fd, times);
    store->error = draft_publish(&draft) ? 0 : errno;
}

static void end_save(struct work *work)
{
    struct store *store = CONTAINER_OF(work, struct store, work);
    struct fetch *f = store->fetch;

    if (store->error)
        complain(store, store->error);
    close_file(store);
    if (!store->head_is_held)
        relay_sink.on_body(f, &store->held, true);
    else if (!f->r->ended)
        relay_sink.on_head(f, true);
    chain_clear(&store->held);
    http_release(f->r);
}

static void save(struct store *store)
{
    store->is_saving = true;
    store->work = (struct work){run_save, end_save};
    http_hold(store->fetch->r);
    if (!work_submit(&store->work)) {
        store->error = EAGAIN;
        end_save(&store->work);
    }
}

static struct store *store_of(const struct fetch *f)
{
    return context_data(&f->r->ctx, &http_store_module);
}

static bool is_complete(const struct store *store)
{
    int64_t announced = store->fetch->response->content_length;

    return store->fd >= 0 && (announced < 0 || announced == store->size);
}

static struct str path_of(struct http_request *r, const struct store_conf *conf)
{
    if (!conf->target.path)
        return http_map_path(r, NULL);
    struct str path = template_eval(conf->target.path, &r->ctx);

    if (!path.len)
        return STR_NULL;
    if (uri_became_unsafe(path, conf->target.path->source)) {
        log_error(&r->ctx.log, LEVEL_ERROR, 0, "unsafe path \"%.*s\" is not stored", STR_ARG(path));
        return STR_NULL;
    }
    return pool_join(r->ctx.pool, path.ptr[0] == '/' ? STR("") : str_c(r->ctx.cycle->options->prefix), path);
}

static void open_file(struct store *store, struct fetch *f)
{
    const struct store_conf *conf = http_store_conf(f->r->ctx.scope, f->gateway->kind);

    store->path = path_of(f->r, conf);
    if (!store->path.len)
        return;
    store->mode = conf->access;
    store->modified = date_parse(fields_get(&f->response->fields, FIELD_LAST_MODIFIED));
    store->fd = file_open_unnamed(f->conf->temp_path.ptr);
    f->needs_bytes = store->fd >= 0;
    if (store->fd < 0)
        complain(store, errno);
}

static void on_head(struct fetch *f, bool last)
{
    struct store *store = store_of(f);

    if (f->response->status == 200 && f->request.method != METHOD_HEAD && relay_may_keep(f))
        open_file(store, f);
    store->head_is_held = last && is_complete(store);
    if (store->head_is_held)
        save(store);
    else
        relay_sink.on_head(f, last);
}

static void on_body(struct fetch *f, struct chain *body, bool last)
{
    struct store *store = store_of(f);
    struct chain copy = {0};

    if (store->fd >= 0) {
        chain_share(&copy, body);
        if (!chain_write(&copy, store->fd, store->size))
            complain(store, errno);
        chain_clear(&copy);
        store->size += (off_t)body->len;
    }
    if (last && is_complete(store)) {
        chain_move_all(&store->held, body);
        save(store);
    } else {
        relay_sink.on_body(f, body, last);
    }
}

static void on_end(struct http_hook *hook)
{
    struct store *store = CONTAINER_OF(hook, struct store, end);

    if (!store->is_saving)
        close_file(store);
}

static bool take_fetch(struct fetch *f)
{
    struct http_request *r = f->r;

    if (!http_store_conf(r->ctx.scope, f->gateway->kind)->target.is_on)
        return false;
    struct store *store = context_add_data(&r->ctx, &http_store_module, sizeof *store);
    struct fetch_sink *sink = POOL_NEW(r->ctx.pool, struct fetch_sink);

    *store = (struct store){f, .fd = -1, .end = {on_end}};
    *sink = (struct fetch_sink){on_head, on_body, relay_sink.on_failure, relay_sink.on_interim};
    http_on_end(r, &store->end);
    relay_attach(f);
    if (r->producer)
        r->producer->outlives_client = true;
    fetch_start(f, sink);
    return true;
}

static bool set_store(struct conf *cf, void *field)
{
    struct store_target *target = field;
    struct str arg = cf->args[0];

    *target = (struct store_target){!str_is(arg, "off")};
    if (!arg.len)
        return conf_error(cf, "empty path");
    return !target->is_on || str_is(arg, "on") || (target->path = template_compile(cf, arg));
}

static const struct directive directives[] = {
    {"store", IN_HTTP_ANY, CONF_CUSTOM(struct store_conf, target, set_store, 1, 1, "on | off | path", 0), "off",
     "Save the bodies of 200 responses as files: under root or alias, or at this path.", BACKENDS_BUFFERED},
    {"store_access", IN_HTTP_ANY, CONF_ACCESS(struct store_conf, access), "user:rw",
     "The permissions of saved files and their directories, such as user:rw group:r all:r.", BACKENDS_BUFFERED},
    {0},
};

static void begin(struct conf *cf)
{
    if (!fetch_store)
        fetch_store = take_fetch;
}

/* Storing and caching exclude each other, and the innermost wins. */
static void finish_scope(struct conf *cf)
{
    const char *prefix = backend_prefixes[cf->variant].text;

    if (!http_store_conf(cf->scope, cf->variant)->target.is_on)
        return;
    const struct conf_node *cache = conf_given(cf->scope, pool_printf(cf->pool, "%scache", prefix).ptr);

    if (!cache || !cache->count || str_is(cache->args[0], "off"))
        return;
    ((struct store_conf *)conf_edit(cf, cf->scope, http_store_slot + cf->variant))->target.is_on = false;
    if (conf_given(cf->scope, pool_printf(cf->pool, "%sstore", prefix).ptr)) {
        conf_point_at(cf, cache);
        conf_error(cf, "\"%scache\" directive is incompatible with \"%sstore\"", prefix, prefix);
    }
}

const struct module http_store_module = {
    .name = "http_store",
    .directives = directives,
    .prefixes = backend_prefixes,
    .conf_size = sizeof(struct store_conf),
    .begin = begin,
    .finish_scope = finish_scope,
};
