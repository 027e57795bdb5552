/* Blocking work done for a request, on the work pool. */
#include "http/blocking.h"

static void run_job(struct work *work)
{
    struct http_job *job = CONTAINER_OF(work, struct http_job, work);
    if (!job->is_moot)
        job->run(job);
}

static void on_request_end(struct http_hook *hook)
{
    CONTAINER_OF(hook, struct http_job, hook)->is_moot = true;
}

static void finish_job(struct work *work)
{
    struct http_job *job = CONTAINER_OF(work, struct http_job, work);
    struct http_request *r = job->request;
    struct pool *pool = job->pool;
    if (!r->ended && r->epoch == job->epoch)
        job->done(job);
    pool_destroy(pool);
    http_release(r);
}

bool http_job_try(struct http_request *r, struct http_job *job)
{
    if (job->may_skip && !job->hook.run) {
        job->hook.run = on_request_end;
        http_on_end(r, &job->hook);
    }
    job->pool = pool_create();
    job->request = r;
    job->epoch = r->epoch;
    job->work = (struct work){.run = run_job, .done = finish_job};
    if (!work_submit(&job->work)) {
        pool_destroy(job->pool);
        return false;
    }
    http_hold(r);
    return true;
}

int http_job_start(struct http_request *r, struct http_job *job)
{
    if (http_job_try(r, job))
        return STEP_TAKEN;
    log_error(&r->ctx.log, LEVEL_ERROR, 0, "the work pool's queue is full");
    return 503;
}
