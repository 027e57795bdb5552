/* A request's authority, scheme and normalised target. */
#include "http/target.h"
#include "core/escape.h"

struct str http_authority(const struct http_request *r)
{
    return r->in.authority.len ? r->in.authority : fields_get(&r->in.fields, FIELD_HOST);
}

struct str http_scheme(const struct http_request *r)
{
    if (r->in.scheme.len)
        return pool_lower(r->ctx.pool, r->in.scheme);
    return http_is_secure(r) ? STR("https") : STR("http");
}

bool http_is_cross_origin(const struct http_request *r)
{
    struct str site = fields_get_named(&r->in.fields, STR("Sec-Fetch-Site"));
    struct str origin = fields_joined_named(&r->in.fields, r->ctx.pool, STR("Origin"));

    if (site.ptr && !str_is(site, "same-origin") && !str_is(site, "none"))
        return true;
    if (!origin.ptr)
        return false;
    bool has_scheme = str_skip(&origin, "https://") || (!http_is_secure(r) && str_skip(&origin, "http://"));

    return !has_scheme || !str_ieq(origin, http_authority(r));
}

struct str http_protocol_id(const struct http_request *r)
{
    if (r->in.version == HTTP_2)
        return http_is_secure(r) ? STR("h2") : STR("h2c");
    return r->in.version == HTTP_3 ? STR("h3") : STR("http/1.1");
}

static bool is_unreserved(char c)
{
    return char_is_alpha(c) || char_is_digit(c) || c == '-' || c == '.' || c == '_' || c == '~';
}

static void add_segment(struct text *text, struct str segment)
{
    for (size_t i = 0; i < segment.len; i++) {
        int64_t code = segment.ptr[i] == '%' && i + 2 < segment.len ? str_to_hex(str_of(segment.ptr + i + 1, 2)) : -1;

        if (code < 0)
            text_char(text, segment.ptr[i]);
        else if (is_unreserved((char)code))
            text_char(text, (char)code);
        else
            text_printf(text, "%%%02X", (unsigned)code);
        i += code < 0 ? 0 : 2;
    }
}

static bool is_normal(struct str target)
{
    for (size_t i = 1; i < target.len; i++) {
        char c = target.ptr[i];

        if (c == '%' || c == '#' || ((c == '.' || c == '/') && target.ptr[i - 1] == '/'))
            return false;
    }
    return true;
}

struct str target_normalise(struct pool *pool, struct str target)
{
    if (is_normal(target))
        return target;
    struct str query = str_cut(&target, '#'), path = str_drop(str_cut(&query, '?'), 1);
    struct text text = TEXT_IN(pool);

    text_char(&text, '/');
    while (path.ptr) {
        size_t start = text.len;

        add_segment(&text, str_cut(&path, '/'));
        struct str segment = str_of(text.ptr + start, text.len - start);

        if (str_is(segment, ".."))
            text.len = start == 1 ? 1 : (size_t)str_rfind_char(str_of(text.ptr, start - 1), '/') + 1;
        else if (str_is(segment, "."))
            text.len = start;
        else if (segment.len && path.ptr)
            text_char(&text, '/');
    }
    if (query.ptr) {
        text_char(&text, '?');
        text_add(&text, query);
    }
    return text_str(&text);
}

struct str http_normal_target(const struct http_request *r)
{
    struct text text = TEXT_IN(r->ctx.pool);

    if (r->uri_is_original)
        return target_normalise(r->ctx.pool, r->in.target);
    text_add(&text, str_starts(r->uri, STR("/")) ? STR("") : STR("/"));
    text_escaped(&text, r->uri, ESCAPE_URI);
    if (r->args.len) {
        text_char(&text, '?');
        text_escaped(&text, r->args, ESCAPE_TARGET);
    }
    return target_normalise(r->ctx.pool, text_str(&text));
}
