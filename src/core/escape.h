/* Encodings that keep text as text: percent, HTML, JSON and log escapes, hex and base64. */
#pragma once

#include "core/text.h"

enum escape {
    ESCAPE_NONE,
    ESCAPE_URI,       /* a path: space, #, %, ?, controls, non-ASCII and " < > \ ^ ` { | } */
    ESCAPE_ARGS,      /* a query value: as a path, and & + ; */
    ESCAPE_COMPONENT, /* all but letters, digits and - . _ ~ */
    ESCAPE_TARGET,    /* what a request line cannot hold: space and controls; % stays */
    ESCAPE_FIELD,     /* what a field value cannot hold: NUL, CR and LF, percent-encoded */
    ESCAPE_HTML,      /* < > & " ' as entities */
    ESCAPE_JSON,      /* inside a JSON string */
    ESCAPE_LOG,       /* " \ controls and non-ASCII as \xHH */
    ESCAPE_LINE,      /* controls other than tab as \xHH */
};

void text_escaped(struct text *text, struct str s, enum escape kind);

/* Returns `s` itself when nothing needs escaping. */
struct str escaped(struct pool *pool, struct str s, enum escape kind);

/* Decodes %HH, and leaves a malformed sequence as it is. */
struct str unescaped(struct pool *pool, struct str s);

void text_hex(struct text *text, struct str bytes); /* lower case */
void text_base64(struct text *text, struct str bytes);

/* Takes the standard alphabet, or the URL-safe one. Padding is optional. Returns STR_NULL when malformed. */
struct str base64_decode(struct pool *pool, struct str s, bool url_safe);
/* Takes pairs of digits in either case. Returns STR_NULL when malformed. */
struct str hex_decode(struct pool *pool, struct str hex);
