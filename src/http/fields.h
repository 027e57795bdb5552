/* Header and trailer fields, with the well-known names interned. */
#pragma once

#include "core/pool.h"

/* clang-format off */
#define HTTP_FIELDS(X) \
    X(ACCEPT_ENCODING, "Accept-Encoding") X(ACCEPT_RANGES, "Accept-Ranges") X(AGE, "Age") \
    X(AUTHORIZATION, "Authorization") X(CACHE_CONTROL, "Cache-Control") X(CONNECTION, "Connection") \
    X(CONTENT_DISPOSITION, "Content-Disposition") X(CONTENT_ENCODING, "Content-Encoding") \
    X(CONTENT_LENGTH, "Content-Length") X(CONTENT_RANGE, "Content-Range") X(CONTENT_TYPE, "Content-Type") \
    X(COOKIE, "Cookie") X(DATE, "Date") X(EARLY_DATA, "Early-Data") X(ETAG, "ETag") X(EXPECT, "Expect") \
    X(EXPIRES, "Expires") X(FORWARDED, "Forwarded") X(HOST, "Host") X(HTTP2_SETTINGS, "HTTP2-Settings") \
    X(IF_MATCH, "If-Match") X(IF_MODIFIED_SINCE, "If-Modified-Since") X(IF_NONE_MATCH, "If-None-Match") \
    X(IF_RANGE, "If-Range") X(IF_UNMODIFIED_SINCE, "If-Unmodified-Since") X(KEEP_ALIVE, "Keep-Alive") \
    X(LAST_MODIFIED, "Last-Modified") X(LINK, "Link") X(LOCATION, "Location") X(PRAGMA, "Pragma") \
    X(PROXY_AUTHENTICATE, "Proxy-Authenticate") X(PROXY_AUTHORIZATION, "Proxy-Authorization") \
    X(PROXY_CONNECTION, "Proxy-Connection") X(RANGE, "Range") X(REFERER, "Referer") X(REFRESH, "Refresh") \
    X(SERVER, "Server") X(SET_COOKIE, "Set-Cookie") X(STATUS, "Status") X(TE, "TE") X(TRAILER, "Trailer") \
    X(TRANSFER_ENCODING, "Transfer-Encoding") X(UPGRADE, "Upgrade") X(USER_AGENT, "User-Agent") X(VARY, "Vary") \
    X(VIA, "Via") X(WWW_AUTHENTICATE, "WWW-Authenticate") X(X_ACCEL_BUFFERING, "X-Accel-Buffering") \
    X(X_ACCEL_CHARSET, "X-Accel-Charset") X(X_ACCEL_EXPIRES, "X-Accel-Expires") \
    X(X_ACCEL_LIMIT_RATE, "X-Accel-Limit-Rate") X(X_ACCEL_REDIRECT, "X-Accel-Redirect") \
    X(X_FORWARDED_FOR, "X-Forwarded-For") X(X_FORWARDED_PROTO, "X-Forwarded-Proto") X(X_PAD, "X-Pad") \
    X(X_REAL_IP, "X-Real-IP")

enum field_id {
    FIELD_OTHER,
#define X(id, name) FIELD_##id,
    HTTP_FIELDS(X)
#undef X
    FIELD_COUNT,
};
/* clang-format on */

#define FIELD_BIT(id) ((uint64_t)1 << (id))

/* Fields that describe one connection, and so never cross to another. */
#define FIELDS_HOP_BY_HOP                                                                                              \
    (FIELD_BIT(FIELD_CONNECTION) | FIELD_BIT(FIELD_KEEP_ALIVE) | FIELD_BIT(FIELD_PROXY_CONNECTION) |                   \
     FIELD_BIT(FIELD_TE) | FIELD_BIT(FIELD_TRANSFER_ENCODING) | FIELD_BIT(FIELD_UPGRADE))

struct field {
    struct str name; /* in the case it came in */
    struct str value;
    enum field_id id;
};

/* Zeroed, it is empty. The strings are not copied, and must last as long as the list. ARRAY_FOR walks it. */
struct fields {
    struct field *items;
    size_t count, capacity;
    uint64_t present; /* FIELD_BIT of each id in the list */
};

enum field_id field_id_of(struct str name);
struct str field_name(enum field_id id);
/* Whether the name is a token, as HTTP demands. */
bool field_name_is_valid(struct str name);

/* Appends a field that a parser has already checked. */
void fields_push(struct fields *fields, struct pool *pool, struct field field);

/* These take any value, and percent-encode NUL, CR and LF in it. The name must be valid. */
void fields_add(struct fields *fields, struct pool *pool, enum field_id id, struct str value);
void fields_add_named(struct fields *fields, struct pool *pool, struct str name, struct str value);
/* Replaces all with that name. */
void fields_set(struct fields *fields, struct pool *pool, enum field_id id, struct str value);

void fields_remove(struct fields *fields, enum field_id id);
void fields_remove_named(struct fields *fields, struct str name);

static inline bool fields_has(const struct fields *fields, enum field_id id)
{
    return fields->present & FIELD_BIT(id);
}

/* The first value, or absent. */
struct str fields_get(const struct fields *fields, enum field_id id);
struct str fields_get_named(const struct fields *fields, struct str name);
/* All values, joined by ", ", or by "; " for Cookie; or absent. */
struct str fields_joined(const struct fields *fields, struct pool *pool, enum field_id id);
/* The same by name, where "_" also matches "-", as in $http_NAME. */
struct str fields_joined_named(const struct fields *fields, struct pool *pool, struct str name);
/* Whether any of the comma-separated values is `token`. */
bool fields_has_token(const struct fields *fields, enum field_id id, struct str token);

/* The value of a cookie in FIELD_COOKIE or FIELD_SET_COOKIE fields, or absent. */
struct str fields_cookie(const struct fields *fields, enum field_id id, struct str name);
