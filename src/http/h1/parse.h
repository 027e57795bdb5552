/* HTTP/1's syntax, in both directions. No I/O: the strings that come out point into what went in. */
#pragma once

#include "core/chain.h"
#include "core/text.h"
#include "http/head.h"

#define H1_MALFORMED (-1)

/* Takes a line ending in CRLF or LF. Returns its whole length, 0 if it is unfinished, or H1_MALFORMED for a NUL or
 * a bare CR. `*line` is without the ending. */
ssize_t h1_take_line(struct str data, struct str *line);

/* Whether `data`, a request line so far, can still become one. */
bool h1_may_be_request(struct str data);

/* Sets the method, version, scheme, authority and target. Returns 0, 400 or 505. */
unsigned h1_parse_request_line(struct str line, struct request_head *head);
bool h1_parse_status_line(struct str line, struct response_head *head, enum http_version *version);
bool h1_parse_field(struct str line, struct field *field);

/* Reads a body by its framing. */
struct h1_body {
    enum h1_body_state {
        BODY_DONE,
        BODY_BY_LENGTH,
        BODY_UNTIL_CLOSE,
        BODY_CHUNK_SIZE,
        BODY_CHUNK_DATA,
        BODY_CHUNK_END,
        BODY_TRAILERS
    } state;
    uint32_t overhead; /* of trailers, or of chunk lines beyond the data that they bring */
    uint64_t left;     /* of the body or the chunk */
};

struct h1_piece {
    struct str data;      /* or empty */
    struct field trailer; /* or one with an empty name */
};

void h1_body_of_length(struct h1_body *body, uint64_t length);

/* Takes the next piece. Returns how many bytes that used, 0 if more are needed, or H1_MALFORMED. */
ssize_t h1_body_next(struct h1_body *body, struct str data, struct h1_piece *piece);

void h1_write_fields(struct text *text, const struct fields *fields);
void h1_write_length(struct text *text, int64_t length);
/* Moves `body` to `out` as a chunk; with `last`, adds the final chunk and `trailers`. */
void h1_write_chunk(struct chain *out, struct chain *body, bool last, const struct fields *trailers);
