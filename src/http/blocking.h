/* Blocking work done for a request, on the work pool. */
#pragma once

#include "event/work.h"
#include "http/request.h"

/* Embedded in its owner, in the request's pool. The request's memory and cycle stay while `run` runs. */
struct http_job {
    /* On a pool thread. It may read what does not change, and allocate from `pool`; it must not log or touch the
     * request. */
    void (*run)(struct http_job *job);
    /* Afterwards on the loop, unless the request has ended or been redirected. */
    void (*done)(struct http_job *job);
    bool may_skip; /* `run` changes nothing, so it is left out if the request ends before its turn */
    struct http_request *request;
    struct pool *pool; /* the job's own, until `done` returns */
    unsigned epoch;
    struct work work;
    struct http_hook hook;
    atomic_bool is_moot;
};

/* Returns false, and calls nothing, when the pool's queue is full. A job that is done may be started again. */
bool http_job_try(struct http_request *r, struct http_job *job);

/* The same for a phase handler: returns STEP_TAKEN, or logs and returns 503. */
int http_job_start(struct http_request *r, struct http_job *job);
