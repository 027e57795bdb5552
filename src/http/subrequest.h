/* Requests that weir makes to itself. */
#pragma once

#include "http/request.h"

enum subrequest_flags {
    SUBREQUEST_HEAD_ONLY = 1 << 0,  /* its body is dropped */
    SUBREQUEST_BACKGROUND = 1 << 1, /* its body is dropped, and it may outlive its parent and the client */
    SUBREQUEST_WITH_BODY = 1 << 2,  /* it has the parent's method and, once that is read whole, its body */
    SUBREQUEST_CLONE = 1 << 3,      /* it has the parent's method, and starts at the content phase of its location */
    SUBREQUEST_COLLECT = 1 << 4,    /* `output` gathers all, in memory, up to subrequest_output_buffer_size */
};

/* Embedded in its owner, in the request's pool, zeroed but for `notify`. */
struct http_subrequest {
    /* Optional. The head is there, `output` has grown, or `done` is set. Not called once the parent has ended. */
    void (*notify)(struct http_subrequest *sub);
    struct http_request *request;
    struct chain output; /* take it with http_subrequest_take() */
    bool done;
    bool failed; /* it was aborted, so `output` is cut short */
    unsigned flags;
    struct link sibling;
    struct defer start;
};

/* Makes a GET with a copy of the parent's fields. It starts later in this turn, so the caller may still change it.
 * Returns NULL after logging when subrequests are nested too deeply, are too many, or take too much memory. */
struct http_request *http_subrequest(struct http_request *parent, struct http_subrequest *sub, struct str uri,
                                     struct str args, unsigned flags);
void http_subrequest_take(struct http_subrequest *sub, struct chain *to);

/* Gives a request that has not started a body of its own. */
void http_give_body(struct http_request *r, struct str body);

/* A main request with no client, for probes and --explain: a GET of `target` in `scope`, a server or location of
 * cycle_current. The caller starts it, with http_run_phases() or a fetch. With a `sub`, output goes there; the
 * caller keeps `sub` until its `notify` sees `done`, and clears `output`. */
struct http_request *http_request_detached(const struct scope *scope, struct str target, struct http_subrequest *sub);
