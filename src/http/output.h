/* Sending a response: the head through the filters, the body through their stages, then to the transport. */
#pragma once

#include "http/request.h"

/* A producer that can wait stops at this backlog, and goes on from its on_drain. */
#define HTTP_BACKLOG_LIMIT ((size_t)64 * 1024)

/* Sends r->out. Returns whether a body is wanted; if not, the response is over or has been replaced. */
bool http_send_head(struct http_request *r);
/* Takes all of `body`, which may be NULL, and may be files of any size. */
void http_send_body(struct http_request *r, struct chain *body, bool last);
/* The rest of the body is lost: sends what has been taken, then aborts. */
void http_cut_short(struct http_request *r);
/* Body bytes taken and not yet written to the client. */
size_t http_backlog(const struct http_request *r);
/* Whether the body may be given as pipes. */
bool http_takes_pipes(const struct http_request *r);

/* A whole response with a copy of `body`; an absent `type` is chosen by the URI's extension. Returns STEP_TAKEN. */
int http_reply(struct http_request *r, unsigned status, struct str type, struct str body);

/* From a filter, which then returns 0: stops the producer, and sends r->out with a copy of `body` instead. Every
 * filter runs again. */
void http_replace_response(struct http_request *r, struct str body);

/* The first filter may hold the head back by returning this, once it has added a stage that is `busy` and takes
 * nothing. The producer goes on as if the head had gone. */
#define HTTP_POSTPONE_HEAD 100
/* Runs the filters again. Do not call it once r->epoch has changed. */
void http_resume_head(struct http_request *r);

/* A 1xx response, where the protocol has them. */
void http_send_interim(struct http_request *r, unsigned status, const struct fields *fields);

/* Sets Location. One that starts with "/" is made absolute as absolute_redirect says. */
void http_set_location(struct http_request *r, struct str location);
void http_set_last_modified(struct http_request *r, time_t time);
/* For filters that change the body: forgets its length and ranges. The validators go too, unless
 * `keep_validators`, which only makes the ETag weak. */
void http_body_will_change(struct http_request *r, bool keep_validators);

/* What a filter does to one response's body. Embed it, zeroed. */
struct http_stage {
    /* Takes what it can from `in` and appends to `out`; it is called again while it makes progress and the stages
     * after it have room. `last` says that nothing follows `in`. The stage is over once a call with `last` leaves
     * `in` empty and `busy` false. Returns false, after logging, to abort the response. */
    bool (*run)(struct http_stage *stage, struct chain *in, bool last, struct chain *out);
    bool takes_files;  /* else `in` is all in memory, and at most 64 KB */
    bool busy;         /* it has more to say without more input; if it must wait, it calls http_wake() later */
    bool more_waiting; /* set for each call: input beyond `in` is already here, so there is no need to flush */

    struct http_request *request;
    struct chain queue, in;
    bool input_ended, done;
    struct http_stage *next;
};

/* From a filter: appends a stage. */
void http_add_stage(struct http_request *r, struct http_stage *stage);
/* Runs the stages again, later in this turn. */
void http_wake(struct http_request *r);
