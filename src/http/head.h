/* The head of a request or response, whatever protocol carried it. */
#pragma once

#include "core/array.h"
#include "http/fields.h"

enum http_version { HTTP_09 = 9, HTTP_10 = 10, HTTP_11 = 11, HTTP_2 = 20, HTTP_3 = 30 };

/* Bits, so that a set of methods is one number. */
enum http_method {
    METHOD_OTHER = 1 << 0,
    METHOD_GET = 1 << 1,
    METHOD_HEAD = 1 << 2,
    METHOD_POST = 1 << 3,
    METHOD_PUT = 1 << 4,
    METHOD_DELETE = 1 << 5,
    METHOD_MKCOL = 1 << 6,
    METHOD_COPY = 1 << 7,
    METHOD_MOVE = 1 << 8,
    METHOD_OPTIONS = 1 << 9,
    METHOD_PROPFIND = 1 << 10,
    METHOD_PROPPATCH = 1 << 11,
    METHOD_LOCK = 1 << 12,
    METHOD_UNLOCK = 1 << 13,
    METHOD_PATCH = 1 << 14,
    METHOD_TRACE = 1 << 15,
    METHOD_CONNECT = 1 << 16,
};

enum http_method http_method_of(struct str name);

#define LENGTH_UNKNOWN (-1)

struct request_head {
    enum http_method method;
    struct str method_name;
    struct str scheme;    /* absent unless the request named one */
    struct str authority; /* from an absolute target, CONNECT or :authority; else absent */
    struct str target;    /* the path and query as they came; "*"; or empty for CONNECT */
    enum http_version version;
    struct fields fields;
    int64_t content_length; /* LENGTH_UNKNOWN with no such field */
    bool has_body;          /* a length above 0, chunked, or a stream left open */
};

/* Framing is the sender's business: on the way out, `fields` has no Content-Length or Transfer-Encoding. */
struct response_head {
    unsigned status;
    struct str reason; /* absent for the usual one */
    struct fields fields;
    int64_t content_length; /* or LENGTH_UNKNOWN */
};

/* The usual reason phrase, or "". */
struct str http_reason(unsigned status);
struct str http_version_name(enum http_version version);

/* Statuses that only weir's own code sees. */
enum {
    STATUS_CLOSE = 444, /* close without an answer */
    STATUS_HEADER_TOO_LARGE = 494,
    STATUS_BAD_CERTIFICATE = 495,
    STATUS_NO_CERTIFICATE = 496,
    STATUS_PLAIN_TO_TLS = 497,
    STATUS_CLIENT_GONE = 499,
};
