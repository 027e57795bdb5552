/* The one interface to backends, which HTTP/1, HTTP/2, FastCGI, uwsgi, SCGI and memcached implement.
 * An exchange is one try of one request. All of it runs on the request's loop. */
#pragma once

#include "http/request.h"
#include "upstream/dial.h"

enum failure_kind {
    FAILURE_ERROR, /* the connection broke */
    FAILURE_TIMEOUT,
    FAILURE_INVALID_HEADER, /* the backend's answer makes no sense */
    FAILURE_REFUSED,        /* the backend says that it did not process the request, so any may be sent again */
    FAILURE_LOCAL,          /* weir's own trouble, which another peer would not cure */
};

struct exchange;

struct backend_protocol {
    /* Finds or makes a connection and sends x->request. It may report before it returns. */
    void (*open)(struct exchange *x);
    /* Takes all of `body`, which may hold files. It is called only if x->request->has_body, or in a tunnel, and
     * only after exchange_connected(). */
    void (*send_body)(struct exchange *x, struct chain *body, bool last);
    size_t (*backlog)(const struct exchange *x);
    /* Stops or restarts the response body. A little more may still come. */
    void (*pause)(struct exchange *x, bool paused);
    /* Ends the exchange, finished or not; no report follows. Called once for each open(), perhaps under a report. */
    void (*close)(struct exchange *x);
};

/* A protocol that has its connection to itself is only this; `serial_protocol` does the rest. */
struct backend_codec {
    size_t state_size; /* zeroed for each exchange, at x->codec_state */
    void (*encode_head)(struct exchange *x, struct chain *out);
    /* Optional: without it, the body is sent as it is. */
    void (*encode_body)(struct exchange *x, struct chain *body, bool last, struct chain *out);
    /* Makes reports, and returns how many bytes it took, as a connection's on_data does. */
    size_t (*decode)(struct exchange *x, struct str data);
    /* Optional: the backend has closed. Unless this ends the exchange, that is a failure. */
    void (*on_eof)(struct exchange *x);
    /* Optional: whether the connection may be kept after a `plain_body` that bypassed decode(). */
    bool (*allows_reuse)(const struct exchange *x);
    /* Optional: follows exchange_connected(), for a protocol in which the connection itself is the answer. */
    void (*on_connected)(struct exchange *x);
};

extern const struct backend_protocol serial_protocol;

/* It lives in the request's pool. */
struct exchange {
    struct fetch *fetch;
    struct context *ctx;
    const struct request_head *request;
    const struct fields *request_trailers; /* final when send_body() has `last` */
    struct dial dial;
    struct fingerprint key; /* of connections that may carry it */
    uint64_t group;         /* for idle_put() */
    const struct keepalive *keepalive;
    size_t max_head_size, max_fields; /* of the response */
    const struct backend_codec *codec;

    /* The protocol's. */
    void *state, *codec_state;
    struct response_head response; /* its fields may still hold Content-Length and hop-by-hop ones */
    struct fields trailers;
    bool is_http_10; /* the response says so */
    uint64_t bytes_sent, bytes_received;
    uint64_t body_framing; /* bytes after the head that are not body, which $upstream_response_length counts too */
    bool reused;           /* the connection had carried another request */
    /* For serial_protocol. A codec sets `reusable` before its last report, if the connection may be kept and
     * no byte follows the response. */
    bool reusable;
    uint64_t idle_timeout; /* what the backend announced; 0 if nothing */
    uint64_t plain_body;   /* so many bytes that follow are body as they are, and the last of it */

    bool closed;
};

/* Reports. Any of them may close the exchange, so check x->closed afterwards. */

/* The connection is ready and the head is queued: from now on, the backend may have seen the request. */
void exchange_connected(struct exchange *x);
/* Some of the request has been written. */
void exchange_drained(struct exchange *x);
/* Some of the response has come, with nothing to report yet. */
void exchange_progress(struct exchange *x);
/* x->response is complete. After a 1xx other than 101 it is emptied for the next one. With `last`, no body follows. */
void exchange_head(struct exchange *x, bool last);
/* Takes all of `body`, which may be NULL. With `last`, x->trailers is complete. */
void exchange_body(struct exchange *x, struct chain *body, bool last);
/* The same with a copy of `bytes`. */
void exchange_bytes(struct exchange *x, struct str bytes, bool last);
/* The message is logged, as in "upstream sent invalid header". */
void exchange_fail(struct exchange *x, enum failure_kind kind, int error, const char *format, ...) PRINTF(4, 5);
/* Fails the exchange for a head beyond max_head_size. */
void exchange_too_big(struct exchange *x);
/* For a connection's on_end with an error: words it, and fails the exchange. */
void exchange_conn_failed(struct exchange *x, const struct conn *conn, int error);

/* Adds a response field or trailer whose strings are in the request's pool, applying the limits and reading
 * Content-Length. Returns false after failing the exchange. */
bool exchange_field(struct exchange *x, struct fields *fields, struct field field);
