/* What FastCGI, uwsgi and SCGI share: a request made of parameters, and a response with CGI's head. */
#pragma once

#include "http/proxy/fetch.h"

/* A `prepare` that never fails: fills f->request.fields with what *_param says and the client's fields as HTTP_*. */
unsigned cgi_prepare(struct fetch *f);

/* Zeroed at first. */
struct cgi_response {
    enum { CGI_AT_START, CGI_AT_FIELDS, CGI_AT_BODY } position;
    int64_t body_left; /* or LENGTH_UNKNOWN */
    bool has_warned;
};

/* Reads the head and reports it; returns how many bytes it took. With `framed`, the protocol has an end of its
 * own, so a response without a body is not reported as over. */
size_t cgi_read_head(struct exchange *x, struct cgi_response *response, struct str data, bool framed);
/* The part of `data` that belongs to the body, which a Content-Length bounds. */
struct str cgi_take_body(struct exchange *x, struct cgi_response *response, struct str data);
/* The backend has no more to say: ends the exchange, as a failure if the response is cut short. */
void cgi_end(struct exchange *x, const struct cgi_response *response);

/* A codec's `decode` and `on_eof` for a response that is the whole stream; its state is a struct cgi_response. */
size_t cgi_decode_stream(struct exchange *x, struct str data);
void cgi_end_stream(struct exchange *x);
