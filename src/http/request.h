/* One HTTP request, as handlers and filters see it. It belongs to one loop.
 *
 * A request ends when its response has been sent, or it is aborted. Any call into the core may end it; its memory
 * then stays until the loop's turn is over, and every call on it does nothing. What can call back later, such as a
 * timer, must be stopped by a hook or a producer's `cancel`. */
#pragma once

#include "core/chain.h"
#include "core/context.h"
#include "event/loop.h"
#include "http/head.h"

struct http_request;

/* What a module's `.http` points at. */
struct http_hooks {
    int (*phases[PHASE_COUNT])(struct http_request *r); /* each returns an enum step or a status */
    /* Sees the response head before it goes, and may add a stage for the body. Returns 0; a status that replaces
     * the response; or STEP_TAKEN to leave out the filters after it. */
    int (*filter)(struct http_request *r);
};

/* Embedded in whoever is busy with the request: the source of the response, or a handler that waits. */
struct http_producer {
    void (*cancel)(struct http_producer *producer);   /* the request has ended or been redirected: stop; optional */
    void (*on_drain)(struct http_producer *producer); /* http_backlog() has fallen; optional */
    bool watches_client;                              /* an HTTP/1 client that closes its sending side counts as gone */
    bool outlives_client; /* the request goes on if the client leaves, and its output is dropped */
};

/* Embedded in whoever must hear of the request's end. Hooks run newest first, before the log phase. */
struct http_hook {
    void (*run)(struct http_hook *hook);
    struct http_hook *next;
};

/* The request body; see body.h. */
struct http_body {
    struct chain queue;   /* has arrived and has not been taken */
    struct chain whole;   /* all of it, after http_read_body() */
    struct str file_name; /* of `whole`, where that is a file with a name */
    struct fields trailers;
    uint64_t received;
    bool ended, is_whole, discarded, started;
    bool streamed;     /* some of it has been taken, and is gone */
    bool is_collected; /* http_read_body() takes it as fast as it comes */
    struct body_reader *reader;
};

struct http_request {
    struct context ctx;
    struct request_head in;
    struct response_head out;
    struct fields trailers; /* of the response; read when its body ends */

    struct str line; /* HTTP/1's request line; see http_request_line() */
    struct str uri;  /* decoded and normalised; rewrites and redirects change it */
    struct str args;
    struct str host;               /* from the authority or Host, in lower case with no port; empty if there was none */
    struct str port;               /* from the same place, or absent */
    const struct binding *binding; /* NULL in a request with no client */
    const struct scope *location;  /* the location found; ctx.scope may be an "if" or "limit_except" inside it */

    struct http_request *main, *parent;
    struct http_body *body;   /* subrequests share the main request's */
    struct fetch *fetch;      /* the latest, for $upstream_http_* */
    time_t last_modified;     /* of the response, or -1; filters keep it and the field in step */
    unsigned forced_status;   /* by error_page: it replaces out.status */
    uint64_t left_to_backend; /* FIELD_BIT of Date and Server, where weir is not to supply its own */
    size_t limit_rate;
    uint64_t head_bytes_sent; /* the part of ctx.bytes_sent that is not body */

    bool internal;           /* redirected, rewritten or a subrequest */
    bool uri_changed;        /* set by a handler in PHASE_REWRITE to have the location found again */
    bool uri_is_original;    /* in.target still stands for uri and args */
    bool uri_was_escaped;    /* its path had a % or a + */
    bool location_is_stale;  /* "rewrite ... break" has changed the URI under the location */
    bool uri_replaces_alias; /* try_files has put a whole file name in `uri`, under an alias in a regex location */
    bool in_error_page;
    bool header_only;       /* the response has no body, whatever its length says */
    bool allow_ranges;      /* the producer's body has a known length, so the range filter may cut it */
    bool single_range;      /* and it does not come all at once */
    bool skip_conditionals; /* a backend has already seen the If-* fields */
    bool expect_trailers;
    bool absolute_location; /* see http_set_location() */
    bool limit_rate_set;
    bool keepalive; /* HTTP/1: a handler may clear it */
    bool pipelined, early_data;
    bool wants_upgrade; /* an Upgrade request, or an extended CONNECT that was turned into one */
    bool is_tunnel;     /* set before a 101, or a 2xx to CONNECT: both bodies are now raw streams */
    bool is_background; /* nobody takes the output */
    bool head_sent, output_ended, completed, client_gone, ended;

    /* The rest is for the core and the transports. */
    const struct http_transport *transport;
    void *stream; /* the transport's */
    struct http_producer *producer;
    struct http_hook *hooks;
    struct http_stage *first_stage, *last_stage;
    struct str id;
    int64_t body_left; /* of the announced length */
    struct http_subrequest *sub;
    struct list children;
    struct defer pump, release;
    enum phase phase;
    unsigned step, access_status, redirects, depth, holds, subrequests;
    unsigned epoch; /* counts redirects and failures, so that a late callback can tell */
    bool is_cut_short, head_read, pumping, pump_again, body_given;
};

static inline struct http_request *http_request_of(struct context *ctx)
{
    return CONTAINER_OF(ctx, struct http_request, ctx);
}

static inline bool http_is_secure(const struct http_request *r)
{
    return r->ctx.client->secure != NULL;
}

/* "GET /path HTTP/2.0" for any protocol; absent if the request never got that far. */
struct str http_request_line(struct http_request *r);
/* $request_id. */
struct str http_request_id(struct http_request *r);

/* Makes `producer` the one that is busy with the request, until it calls http_resume() or the request is
 * redirected or ends. In the last two cases, it is cancelled even if it made that call itself. */
void http_set_producer(struct http_request *r, struct http_producer *producer);
void http_on_end(struct http_request *r, struct http_hook *hook);

/* Keeps the memory of the request and its family, not the request itself, until http_release(). */
void http_hold(struct http_request *r);
void http_release(struct http_request *r);

/* After STEP_TAKEN: goes on as if the handler had returned `result`. */
void http_resume(struct http_request *r, int result);
/* The same after a delay, during which a client that leaves ends the request. The handler returns STEP_TAKEN. */
void http_resume_after(struct http_request *r, uint64_t ms, int result);

/* Answers with the error page or redirect for `status`, through error_page; aborts if the head has gone. */
void http_fail(struct http_request *r, unsigned status);
/* Ends the request in a way that the client can tell from success. `status` is for the log, if none was sent. */
void http_abort(struct http_request *r, unsigned status);

/* Internal redirects, at most ten in all; the handler returns STEP_TAKEN. The response fields set so far stay. */
void http_redirect(struct http_request *r, struct str uri, struct str args);
void http_redirect_named(struct http_request *r, struct str name);
/* Makes the request a GET, unless it is a HEAD. */
void http_become_get(struct http_request *r);
