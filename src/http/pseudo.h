/* Messages as HTTP/2 and HTTP/3 carry them: pseudo-headers, lower-case fields, and no connection-specific ones.
 * All of it runs on the request's loop. */
#pragma once

#include "http/request.h"

/* Reads one request from a stream. Embed it, zeroed. */
struct pseudo_request {
    struct str method, scheme, authority, path, protocol;
    struct text cookies;
    size_t size;        /* of the names and values in the block being read */
    uint64_t body_size; /* so far */
    unsigned status;    /* the first fault found, which has been logged */
    bool past_pseudo;   /* the pseudo-headers have been applied */
    bool started;       /* fields are now trailers */
    bool is_connect;    /* plain or extended: what follows the head is for a tunnel, and is no body */
};

/* Takes a copy of a header field or, once the request has started, a trailer. Returns false, after logging, if the
 * block is now larger than large_client_header_buffers; any other fault is answered later. */
bool pseudo_field(struct pseudo_request *p, struct http_request *r, struct str name, struct str value);

/* The head is complete; with `last`, so is the stream. An extended CONNECT becomes a GET that asks for an Upgrade.
 * Returns 0, or a status that the caller may also choose itself, for pseudo_start(). */
unsigned pseudo_finish_head(struct pseudo_request *p, struct http_request *r, bool last);
/* Starts the request, or fails it with `status`. */
void pseudo_start(struct pseudo_request *p, struct http_request *r, unsigned status);

/* Whether keepalive_requests or its kin leave the connection no request after this one. */
bool pseudo_is_last_request(const struct http_request *r);

/* These pass the body on, and hold it to its Content-Length. The first only gathers: after a batch of input, the
 * transport calls http_body_arrived() with no bytes. */
void pseudo_body(struct pseudo_request *p, struct http_request *r, struct str bytes);
void pseudo_body_end(struct pseudo_request *p, struct http_request *r);
/* Instead of pseudo_body_end(), after a block of trailers; `last` says whether the stream ends with it. */
void pseudo_trailers_end(struct pseudo_request *p, struct http_request *r, bool last);

/* Whether a received name, without any leading colon, and a received value are well formed. */
bool pseudo_name_is_valid(struct str name);
bool pseudo_value_is_valid(struct str value);

/* Fields on their way out. Their strings last as long as the request. */
struct pseudo_field {
    struct str name, value;
};

typedef ARRAY(struct pseudo_field) pseudo_fields;

/* An empty list with room for `count`. */
pseudo_fields pseudo_fields_make(struct pool *pool, size_t count);

static inline void pseudo_add(pseudo_fields *list, struct pool *pool, struct str name, struct str value)
{
    *ARRAY_PUSH(pool, list) = (struct pseudo_field){name, value};
}

/* Appends `fields` in lower case, but for the connection-specific ones and the FIELD_BITs in `except`. */
void pseudo_add_all(pseudo_fields *list, struct pool *pool, const struct fields *fields, uint64_t except);

/* r->out, with a 101 to an extended CONNECT turned into 200. */
pseudo_fields pseudo_response(const struct pseudo_request *p, struct http_request *r);
pseudo_fields pseudo_interim(struct http_request *r, unsigned status, const struct fields *fields);
pseudo_fields pseudo_trailers(struct pool *pool, const struct fields *trailers);
