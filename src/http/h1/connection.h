/* An HTTP/1 client's connection, shared by its reading and its writing side. */
#pragma once

#include "http/core.h"
#include "http/h1/parse.h"
#include "http/transport.h"

enum h1_input {
    INPUT_IDLE, /* between requests */
    INPUT_LINE, /* the request line */
    INPUT_FIELDS,
    INPUT_BODY,
    INPUT_HELD,     /* the request is all here; what follows waits for the response */
    INPUT_LEFTOVER, /* the response has gone; the rest of the body is discarded */
};

struct h1_connection {
    struct conn *conn; /* NULL once closed */
    struct client *client;
    struct http_request *request;
    struct h1_body body;
    enum h1_input input : 8;
    bool chunked : 1, pipelined : 1, wants_body : 1, is_broken : 1;
    uint32_t large_buffers : 20, buffer_room; /* the head so far, as large_client_header_buffers counts it */
    union {
        struct {
            uint32_t idle_timeout, min_timeout, drain_grace, lingering_timeout;
            union {
                uint64_t idle_since;
                uint64_t lingers_until; /* in INPUT_LEFTOVER */
            };
        };
        struct defer release; /* once closed */
    };
};

extern const struct http_transport h1_transport;

/* Starts the reading side again after the response, or discards what is left of the body first. */
void h1_await_next(struct h1_connection *h1, const struct http_core_conf *conf);
/* Pauses or resumes the body, and keeps its timeout. */
void h1_pace_body(struct h1_connection *h1);
/* Whether an orderly close now would pass a response off as complete that is not. */
bool h1_needs_reset(const struct http_request *r);
/* Lets go of the connection, which the caller has closed or given away. */
void h1_forget(struct h1_connection *h1);
