/* Between the core and HTTP/1, HTTP/2 and HTTP/3 on the client's side. */
#pragma once

#include "event/listen.h"
#include "http/request.h"

/* A transport never calls back into the core from inside one of these. It counts ctx.bytes_sent,
 * head_bytes_sent and ctx.bytes_received, and keeps client_body_timeout and send_timeout. */
struct http_transport {
    void (*send_interim)(struct http_request *r, unsigned status, const struct fields *fields);
    /* r->out is complete. With r->header_only, send_body() follows at once with nothing but `last`.
     * The fields may be read after the request has ended, so their strings must last as long as its pool. */
    void (*send_head)(struct http_request *r);
    /* Takes all of `body`, which may hold files. With `last`, r->trailers is final. The transport calls
     * http_drained() as output goes, and at least once after `last`, when backlog() is 0. */
    void (*send_body)(struct http_request *r, struct chain *body, bool last);
    size_t (*backlog)(const struct http_request *r);
    /* The body is wanted; `taken` more bytes have left r->body->queue or been discarded. Until the first call,
     * a transport queues no more than it must. */
    void (*want_body)(struct http_request *r, size_t taken);
    /* The request has ended, and the transport forgets it. Unless r->completed, the client must see a failure. */
    void (*release)(struct http_request *r);
    /* Optional: promises a GET of `target`, and returns false if it cannot. */
    bool (*push)(struct http_request *r, struct str target);
    bool takes_pipes;
    bool ends_when_empty; /* a backlog of 0 after `last` is the end, with no call to http_drained() */
};

/* A request in cycle_current, with the binding's default server or the one that TLS chose. */
struct http_request *http_request_create(struct client *client, const struct binding *binding,
                                         const struct http_transport *transport, void *stream);

/* Logs a client's mistake, and returns `status`. */
unsigned http_refuse(struct http_request *r, unsigned status, const char *format, ...) PRINTF(3, 4);

/* The next three return 0, or a status that they have logged, for http_fail(). Strings are in the request's pool. */

/* Takes an absolute target's host or :authority, and chooses the server by it. */
unsigned http_request_authority(struct http_request *r, struct str authority);
/* Takes the path and query. */
unsigned http_request_target(struct http_request *r, struct str target);
/* Takes a field whose value has no NUL, CR or LF. It applies max_headers, drops names that
 * ignore_invalid_headers and underscores_in_headers rule out, reads Host and Content-Length, and refuses duplicates
 * of fields that must be single. */
unsigned http_request_field(struct http_request *r, struct field field);

/* The head is complete, with in.has_body set: checks it as a whole and runs the phases. */
void http_request_start(struct http_request *r);

/* Body bytes, which it copies, and their end. It applies client_max_body_size. */
void http_body_arrived(struct http_request *r, struct str bytes);
void http_body_ended(struct http_request *r);
/* Queues bytes without telling their reader, until the next of the calls above; that may bring no more. */
void http_body_gather(struct http_request *r, struct str bytes);

void http_drained(struct http_request *r);

/* The client has closed or reset. The transport forgets the request, and gets no release(). */
void http_client_gone(struct http_request *r, unsigned status);

/* From a setter: the enclosing server takes CONNECT requests, which others refuse with 405. Their URI is "/". */
void http_allow_connect(struct conf *cf);

/* Totals over all loops, for statistics. Any thread may call. */
struct http_totals {
    uint64_t requests; /* begun, ever */
    uint64_t active;
    uint64_t reading; /* those of `active` whose head has not all come */
};

struct http_totals http_totals(void);

/* Each takes over a connection and the reference to its client. */
void h1_serve(struct conn *conn, struct client *client);
/* These are in the http_v2 module. */
void h2_serve(struct conn *conn, struct client *client);
bool h2_is_enabled(const struct scope *server, const struct binding *binding);
