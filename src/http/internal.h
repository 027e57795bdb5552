/* What the files of the HTTP core say to each other. */
#pragma once

#include "http/transport.h"

/* How long a connection that has asked for nothing yet may keep a worker from quitting. */
#define HTTP_FIRST_REQUEST_GRACE 2000

struct http_conf {
    bool allows_connect;
};

MODULE_CONF(http, struct http_conf)

/* A main request in cycle_current, on `server`. */
struct http_request *http_request_open(struct cycle *cycle, struct client *client, const struct scope *server);
/* For struct service. */
struct context *http_open_context(struct cycle *cycle, const struct scope *server, struct client *client);
/* What main requests and subrequests both start with. */
void http_request_init(struct http_request *r);
/* Runs the hooks and the log phase, tells the transport, and lets the memory go. */
void http_request_end(struct http_request *r);
/* Cancels the producer, and forgets a reader of the body and any stages. */
void http_request_interrupt(struct http_request *r);

void http_count_request(void);
/* The request is no longer one whose head is being read. */
void http_count_head(struct http_request *r);
/* Returns false, having failed the request, if it has been redirected too often. */
bool http_count_redirect(struct http_request *r, const char *doing, struct str where);

/* For a request that nobody listens to. */
extern const struct http_transport http_null_transport;
/* Two of its members, for other transports that have no client. */
void http_ignore_interim(struct http_request *r, unsigned status, const struct fields *fields);
void http_ignore_want(struct http_request *r, size_t taken);

void http_output_init(struct http_request *r);
void http_drop_stages(struct http_request *r);
/* Adds the last stage, if limit_rate applies. */
void http_add_throttle(struct http_request *r);

void http_build_handlers(struct conf *cf);
/* Runs a named location, which is already chosen. */
void http_run_location(struct http_request *r, const struct scope *location);

/* Whether client_max_body_size admits the body so far; if not, it has been logged and discarded. */
bool http_body_fits(struct http_request *r);
void http_forget_reader(struct http_request *r);

void http_describe(const struct log *log, struct log_details *details);
