/* Reading a request's body. One that nobody reads is discarded when the response begins. */
#pragma once

#include "http/request.h"

/* Embedded in whoever reads. It is forgotten when the request is redirected or ends. */
struct body_reader {
    void (*on_body)(struct body_reader *reader);
    struct http_request *request;
};

/* Collects the whole body in r->body->whole, in memory or a file, then calls `then`, perhaps at once. It may be
 * asked again, and by subrequests; use chain_share(). On failure it fails the request instead. */
void http_read_body(struct http_request *r, void (*then)(struct http_request *r));

/* Streams the body: on_body is called when r->body->queue has grown or `ended` is set, and once soon after this call.
 * Not for a body that `is_whole`. In a tunnel, call it again after the head is sent, for the raw bytes. */
void http_stream_body(struct http_request *r, struct body_reader *reader);
/* Takes the queue, which lets the client send more. */
void http_take_body(struct http_request *r, struct chain *to);

void http_discard_body(struct http_request *r);
