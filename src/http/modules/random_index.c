/* Redirects a request for a directory to one of its files, chosen at random. */
#include "core/directory.h"
#include "http/blocking.h"
#include "http/core.h"
#include "http/open_file.h"
#include "os/random.h"

struct random_index_conf {
    bool enabled;
};

MODULE_CONF(http_random_index, struct random_index_conf)

struct draw {
    struct http_job job;
    struct str path, name;
    int error;
};

static void draw_file(struct http_job *job)
{
    struct draw *draw = CONTAINER_OF(job, struct draw, job);
    directory_listing entries = {0};
    draw->error = directory_list(job->pool, draw->path.ptr, &entries);
    uint64_t seen = 0;
    ARRAY_FOR(entry, &entries)
        if (entry->is_regular && random_fast() % ++seen == 0)
            draw->name = entry->name;
}

static void use_file(struct http_job *job)
{
    const struct draw *draw = CONTAINER_OF(job, struct draw, job);
    struct http_request *r = job->request;
    if (draw->error)
        http_resume(r, (int)http_file_failed(r, draw->error, "opendir()", draw->path));
    else if (!draw->name.ptr)
        http_resume(r, STEP_NEXT);
    else
        http_redirect(r, pool_join(r->ctx.pool, r->uri, draw->name), r->args);
}

static int choose_index(struct http_request *r)
{
    if (!http_random_index_conf(r->ctx.scope)->enabled || !http_wants_index(r))
        return STEP_NEXT;
    struct draw *draw = POOL_NEW(r->ctx.pool, struct draw);
    *draw = (struct draw){{.run = draw_file, .done = use_file, .may_skip = true}, http_map_path(r, NULL)};
    return draw->path.ptr ? http_job_start(r, &draw->job) : (int)http_unmapped_status(r);
}

static const struct directive directives[] = {
    {"random_index", IN_LOCATION, CONF_FLAG(struct random_index_conf, enabled), "off",
     "Answer for a directory with one of its files, chosen at random."},
    {0},
};

const struct module http_random_index_module = {
    .name = "http_random_index",
    .directives = directives,
    .conf_size = sizeof(struct random_index_conf),
    .http = &(const struct http_hooks){.phases[PHASE_CONTENT] = choose_index},
};
