/* Collects and checks the request that an HTTP/2 or HTTP/3 stream carries. */
#include "http/pseudo.h"

#include "http/body.h"
#include "http/core.h"
#include "http/transport.h"
#include "os/random.h"

#include <inttypes.h>

enum { WEBSOCKET_KEY_SIZE = 16 };

PRINTF(3, 4) static void refuse(struct pseudo_request *p, struct http_request *r, const char *format, ...)
{
    if (p->status)
        return;
    va_list args;
    va_start(args, format);
    log_verror(&r->ctx.log, LEVEL_INFO, 0, format, args);
    va_end(args);
    p->status = 400;
}

bool pseudo_name_is_valid(struct str name)
{
    static const bool forbidden[256] = {[0 ... ' '] = true, [':'] = true, ['A' ... 'Z'] = true, [0x7f] = true};
    bool bad = name.len == 0;
    for (size_t i = 0; i < name.len; i++)
        bad |= forbidden[(uint8_t)name.ptr[i]];
    return !bad;
}

/* Whether any of the eight bytes is CR or below. */
static bool has_low_byte(const char *bytes)
{
    const uint64_t ones = UINT64_MAX / 0xff;
    uint64_t word;
    memcpy(&word, bytes, sizeof(word));
    return (word - ones * ('\r' + 1)) & ~word & ones * 0x80;
}

bool pseudo_value_is_valid(struct str value)
{
    const size_t step = sizeof(uint64_t);
    size_t i = 0;
    while (value.len >= step && i < value.len && !has_low_byte(value.ptr + MIN(i, value.len - step)))
        i += step;
    for (; i < value.len; i++)
        if (value.ptr[i] == '\0' || value.ptr[i] == '\r' || value.ptr[i] == '\n')
            return false;
    return true;
}

static bool method_is_valid(struct str method)
{
    for (size_t i = 0; i < method.len; i++)
        if ((method.ptr[i] < 'A' || method.ptr[i] > 'Z') && method.ptr[i] != '_' && method.ptr[i] != '-')
            return false;
    return method.len > 0;
}

static bool scheme_is_valid(struct str scheme)
{
    for (size_t i = 0; i < scheme.len; i++) {
        char c = scheme.ptr[i];
        if (!char_is_alpha(c) && !(i && (char_is_digit(c) || c == '+' || c == '-' || c == '.')))
            return false;
    }
    return scheme.len > 0;
}

static bool path_is_valid(struct str path)
{
    return str_starts(path, STR("/"));
}

static bool is_not_empty(struct str value)
{
    return value.len > 0;
}

static const struct pseudo_header {
    struct str name;
    size_t offset;
    bool (*is_valid)(struct str value);
} pseudo_headers[] = {
    {STR_INIT(":path"), offsetof(struct pseudo_request, path), path_is_valid},
    {STR_INIT(":method"), offsetof(struct pseudo_request, method), method_is_valid},
    {STR_INIT(":scheme"), offsetof(struct pseudo_request, scheme), scheme_is_valid},
    {STR_INIT(":authority"), offsetof(struct pseudo_request, authority), is_not_empty},
    {STR_INIT(":protocol"), offsetof(struct pseudo_request, protocol), field_name_is_valid},
};

static void take_pseudo_header(struct pseudo_request *p, struct http_request *r, struct str name, struct str value)
{
    for (const struct pseudo_header *known = pseudo_headers; known < pseudo_headers + COUNT_OF(pseudo_headers);
         known++) {
        if (!str_eq(name, known->name))
            continue;
        struct str *slot = (struct str *)((char *)p + known->offset);
        if (p->past_pseudo)
            refuse(p, r, "client sent %s header after a regular header", known->name.ptr);
        else if (slot->ptr)
            refuse(p, r, "client sent duplicate %s header", known->name.ptr);
        else if (!known->is_valid(value))
            refuse(p, r, "client sent invalid %s header: \"%.*s\"", known->name.ptr, STR_ARG(value));
        else
            *slot = pool_str(r->ctx.pool, value);
        return;
    }
    refuse(p, r, "client sent unknown pseudo-header \"%.*s\"", STR_ARG(name));
}

static void check_presence(struct pseudo_request *p, struct http_request *r)
{
    bool is_plain_connect = p->is_connect && !p->protocol.ptr;
    if (!p->method.ptr) {
        refuse(p, r, "client sent no :method header");
    } else if (p->protocol.ptr && !p->is_connect) {
        refuse(p, r, "client sent :protocol header without CONNECT method");
    } else if (p->is_connect && !p->authority.ptr) {
        refuse(p, r, "client sent no :authority header");
    } else if (is_plain_connect && (p->scheme.ptr || p->path.ptr)) {
        refuse(p, r, "client sent CONNECT method with :scheme or :path header");
        p->status = 405;
    } else if (!is_plain_connect && (!p->scheme.ptr || !p->path.ptr)) {
        refuse(p, r, "client sent no %s header", p->scheme.ptr ? ":path" : ":scheme");
    }
}

/* This comes before the first regular field, because the authority chooses the server whose settings judge it. */
static void apply_pseudo_headers(struct pseudo_request *p, struct http_request *r)
{
    p->past_pseudo = true;
    p->is_connect = str_eq(p->method, STR("CONNECT"));
    if (!p->status)
        check_presence(p, r);
    if (p->method.ptr) {
        r->in.method_name = p->protocol.ptr && p->is_connect ? STR("GET") : p->method;
        r->in.method = http_method_of(r->in.method_name);
    }
    r->in.scheme = p->scheme;
    if (!p->status && p->authority.ptr)
        p->status = http_request_authority(r, p->authority);
    if (!p->status && p->path.ptr)
        p->status = http_request_target(r, p->path);
    else if (!p->status && r->port.len)
        r->in.target = STR("");
    else
        refuse(p, r, "client sent CONNECT method without a port");
}

static struct field copy_field(struct pool *pool, enum field_id id, struct str name, struct str value)
{
    char *copy = pool_raw(pool, name.len + value.len + 2);
    char *value_copy = copy + name.len + 1;
    *(char *)mempcpy(copy, name.ptr, name.len) = '\0';
    *(char *)mempcpy(value_copy, value.ptr, value.len) = '\0';
    return (struct field){str_of(copy, name.len), str_of(value_copy, value.len), id};
}

static void take_cookie(struct pseudo_request *p, struct http_request *r, struct str crumb)
{
    p->cookies.pool = r->ctx.pool;
    if (p->cookies.len && crumb.len)
        text_add(&p->cookies, STR("; "));
    text_add(&p->cookies, crumb);
}

static void take_trailer(struct http_request *r, enum field_id id, struct str name, struct str value)
{
    const struct http_core_conf *conf = http_core_conf(r->ctx.server);
    bool hides_underscore = conf->ignore_invalid_headers && !conf->underscores_in_headers;
    if (id == FIELD_CONTENT_LENGTH || id == FIELD_HOST || (hides_underscore && str_find_char(name, '_') >= 0))
        return;
    if ((int64_t)r->body->trailers.count < conf->max_headers)
        fields_push(&r->body->trailers, r->ctx.pool, copy_field(r->ctx.pool, id, name, value));
}

static void take_regular_field(struct pseudo_request *p, struct http_request *r, struct str name, struct str value)
{
    enum field_id id = field_id_of(name);
    if (FIELD_BIT(id) & FIELDS_HOP_BY_HOP && !(id == FIELD_TE && str_ieq(value, STR("trailers"))))
        refuse(p, r, "client sent connection-specific \"%.*s\" header", STR_ARG(name));
    else if (id == FIELD_OTHER && !field_name_is_valid(name))
        log_error(&r->ctx.log, LEVEL_INFO, 0, "client sent invalid header: \"%.*s\"", STR_ARG(name));
    else if (p->started)
        take_trailer(r, id, name, value);
    else if (id == FIELD_COOKIE)
        take_cookie(p, r, value);
    else if (id == FIELD_HOST && p->authority.ptr && !str_ieq(value, p->authority))
        refuse(p, r, "client sent \":authority\" and \"Host\" headers with different values");
    else
        p->status = http_request_field(r, copy_field(r->ctx.pool, id, name, value));
}

bool pseudo_field(struct pseudo_request *p, struct http_request *r, struct str name, struct str value)
{
    const struct conf_buffers *buffers = &http_core_conf(r->ctx.server)->large_client_header_buffers;
    p->size += name.len + value.len;
    if (p->size > (size_t)buffers->count * buffers->size) {
        log_error(&r->ctx.log, LEVEL_INFO, 0, "client sent too large header");
        p->status = STATUS_HEADER_TOO_LARGE;
        return false;
    }

    bool is_pseudo = name.len && name.ptr[0] == ':';
    if (!is_pseudo && !p->past_pseudo)
        apply_pseudo_headers(p, r);
    if (p->status)
        return true;

    if (!pseudo_value_is_valid(value))
        refuse(p, r, "client sent header \"%.*s\" with invalid value: \"%.*s\"", STR_ARG(name), STR_ARG(value));
    else if (is_pseudo)
        take_pseudo_header(p, r, name, value);
    else if (!pseudo_name_is_valid(name))
        refuse(p, r, "client sent invalid header name: \"%.*s\"", STR_ARG(name));
    else
        take_regular_field(p, r, name, str_trim(value));
    return true;
}

static void ask_for_upgrade(const struct pseudo_request *p, struct http_request *r)
{
    struct pool *pool = r->ctx.pool;
    fields_add(&r->in.fields, pool, FIELD_UPGRADE, p->protocol);
    fields_add(&r->in.fields, pool, FIELD_CONNECTION, STR("Upgrade"));
    r->wants_upgrade = true;
    if (!str_ieq(p->protocol, STR("websocket")))
        return;

    char nonce[WEBSOCKET_KEY_SIZE];
    random_bytes(nonce, sizeof(nonce));
    struct text key = TEXT_IN(pool);
    text_base64(&key, str_of(nonce, sizeof(nonce)));
    fields_remove_named(&r->in.fields, STR("Sec-WebSocket-Key"));
    fields_add_named(&r->in.fields, pool, STR("Sec-WebSocket-Key"), text_str(&key));
}

unsigned pseudo_finish_head(struct pseudo_request *p, struct http_request *r, bool last)
{
    if (!p->past_pseudo)
        apply_pseudo_headers(p, r);
    if (!p->status && p->cookies.len)
        p->status = http_request_field(r, (struct field){STR("cookie"), text_str(&p->cookies), FIELD_COOKIE});
    if (!fields_has(&r->in.fields, FIELD_HOST)) {
        if (!p->authority.ptr)
            refuse(p, r, "client sent neither \":authority\" nor \"Host\" header");
        else if (!p->status)
            fields_push(&r->in.fields, r->ctx.pool, (struct field){STR("host"), p->authority, FIELD_HOST});
    }
    if (r->in.content_length > 0 && (last || p->is_connect))
        refuse(p, r, "client sent \"Content-Length\" header without a body");
    if (!p->status && p->protocol.ptr)
        ask_for_upgrade(p, r);
    r->body->ended = last;

    r->in.has_body = !last && !p->is_connect;
    return p->status;
}

void pseudo_start(struct pseudo_request *p, struct http_request *r, unsigned status)
{
    p->started = true;
    p->size = 0;
    p->status = status;
    if (!status) {
        http_request_start(r);
        return;
    }
    r->in.has_body = false;
    r->in.content_length = LENGTH_UNKNOWN;
    r->body->ended = true;

    http_fail(r, status);
}

bool pseudo_is_last_request(const struct http_request *r)
{
    const struct http_core_conf *core = http_core_conf(r->ctx.server);
    const struct client *client = r->ctx.client;
    return !core->keepalive_timeout.idle || client->requests >= core->keepalive_requests ||
           clock_now() - client->started > core->keepalive_time;
}

static bool has_length(const struct pseudo_request *p, const struct http_request *r)
{
    return r->in.content_length >= 0 && !p->is_connect && !r->body->discarded;
}

static void fail_body(struct http_request *r)
{
    http_discard_body(r);
    http_fail(r, 400);
}

void pseudo_body(struct pseudo_request *p, struct http_request *r, struct str bytes)
{
    if (p->status)
        return;
    p->body_size += bytes.len;
    if (has_length(p, r) && p->body_size > (uint64_t)r->in.content_length) {
        refuse(p, r, "client intended to send body data larger than declared");
        fail_body(r);
    } else {
        http_body_gather(r, bytes);
    }
}

void pseudo_body_end(struct pseudo_request *p, struct http_request *r)
{
    if (p->status)
        return;
    if (has_length(p, r) && p->body_size < (uint64_t)r->in.content_length) {
        refuse(p, r,
               "client prematurely closed stream: only %" PRIu64 " out of %" PRId64 " bytes of request body received",
               p->body_size, r->in.content_length);
        fail_body(r);
    } else {
        http_body_ended(r);
    }
}

void pseudo_trailers_end(struct pseudo_request *p, struct http_request *r, bool last)
{
    if (!last || p->is_connect)
        refuse(p, r, "client sent trailers that do not end a request");
    if (!p->status)
        pseudo_body_end(p, r);
    else if (!r->body->ended && !r->body->discarded)
        fail_body(r);
}
