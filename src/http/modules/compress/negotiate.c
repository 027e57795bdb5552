/* Reads Accept-Encoding, and applies the directives that say who gets compressed responses. */
#include "http/modules/compress/negotiate.h"

#include "core/date.h"
#include "core/regex.h"

enum proxied {
    PROXIED_OFF = 1 << 0,
    PROXIED_EXPIRED = 1 << 1,
    PROXIED_NO_CACHE = 1 << 2,
    PROXIED_NO_STORE = 1 << 3,
    PROXIED_PRIVATE = 1 << 4,
    PROXIED_NO_LAST_MODIFIED = 1 << 5,
    PROXIED_NO_ETAG = 1 << 6,
    PROXIED_AUTH = 1 << 7,
    PROXIED_ANY = 1 << 8,
};

typedef ARRAY(const struct regex *) regex_array;

struct http_codings_conf {
    bool vary;
    unsigned least_version;
    unsigned proxied; /* enum proxied */
    regex_array disabled_agents;
};

MODULE_CONF(http_codings, struct http_codings_conf)

struct str coding_name(enum coding coding)
{
    static const struct str names[] = {STR_INIT("br"), STR_INIT("zstd"), STR_INIT("gzip")};
    return names[coding];
}

/* Reads what follows a coding's ";", in thousandths. Anything malformed is 0. */
static int64_t parse_quality(struct str text)
{
    if (!text.ptr)
        return 1000;
    text = str_trim(text);
    if (!str_skip(&text, "q=") && !str_skip(&text, "Q="))
        return 0;
    int64_t whole = str_to_number(str_cut(&text, '.'));
    int64_t fraction = text.len ? str_to_number(text) : 0;
    if (whole < 0 || whole > 1 || fraction < 0 || text.len > 3 || (whole && fraction))
        return 0;
    for (size_t digits = text.len; digits < 3; digits++)
        fraction *= 10;
    return whole * 1000 + fraction;
}

static enum coding best_accepted(struct str list, unsigned offered)
{
    enum coding best = CODING_COUNT;
    int64_t best_quality = 0;
    for (struct str item; str_next_item(&list, ',', &item);) {
        struct str name = str_trim(str_cut(&item, ';'));
        for (enum coding coding = 0; coding < CODING_COUNT; coding++) {
            if (!(offered & CODING_BIT(coding)) || !str_ieq(name, coding_name(coding)))
                continue;
            int64_t quality = parse_quality(item);
            if (quality > best_quality || (quality && quality == best_quality && coding < best)) {
                best = coding;
                best_quality = quality;
            }
        }
    }
    return best;
}

static bool has_expired(const struct fields *out)
{
    time_t expires = date_parse(fields_get(out, FIELD_EXPIRES));
    time_t now = fields_has(out, FIELD_DATE) ? date_parse(fields_get(out, FIELD_DATE)) : clock_wall();
    return expires != -1 && expires < now;
}

static bool forbids_caching(struct http_request *r, unsigned rules)
{
    struct str list = fields_joined(&r->out.fields, r->ctx.pool, FIELD_CACHE_CONTROL);
    for (struct str item; str_next_item(&list, ',', &item);) {
        struct str name = str_trim(str_cut(&item, '='));
        if ((rules & PROXIED_NO_CACHE && str_ieq(name, STR("no-cache"))) ||
            (rules & PROXIED_NO_STORE && str_ieq(name, STR("no-store"))) ||
            (rules & PROXIED_PRIVATE && str_ieq(name, STR("private"))))
            return true;
    }
    return false;
}

/* Of Expires, Cache-Control and the validators, the first that the response has decides. */
static bool suits_proxy(struct http_request *r, unsigned rules)
{
    const struct fields *out = &r->out.fields;
    if (rules & PROXIED_OFF)
        return false;
    if (rules & PROXIED_ANY || (rules & PROXIED_AUTH && fields_has(&r->in.fields, FIELD_AUTHORIZATION)))
        return true;
    if (fields_has(out, FIELD_EXPIRES))
        return rules & PROXIED_EXPIRED && has_expired(out);
    if (fields_has(out, FIELD_CACHE_CONTROL))
        return forbids_caching(r, rules);
    return !(rules & PROXIED_NO_LAST_MODIFIED && fields_has(out, FIELD_LAST_MODIFIED)) &&
           !(rules & PROXIED_NO_ETAG && fields_has(out, FIELD_ETAG));
}

static bool is_disabled_agent(const struct http_request *r, const regex_array *patterns)
{
    if (!patterns->count || !fields_has(&r->in.fields, FIELD_USER_AGENT))
        return false;
    struct str agent = fields_get(&r->in.fields, FIELD_USER_AGENT);
    ARRAY_FOR(pattern, patterns) {
        if (regex_match(*pattern, agent, NULL) != REGEX_MISSED)
            return true;
    }
    return false;
}

enum coding coding_choose(struct http_request *r, unsigned offered)
{
    const struct http_codings_conf *conf = http_codings_conf(r->ctx.scope);
    if (r != r->main || r->in.version < conf->least_version)
        return CODING_COUNT;
    enum coding best = best_accepted(fields_joined(&r->in.fields, r->ctx.pool, FIELD_ACCEPT_ENCODING), offered);
    if (best == CODING_COUNT || (fields_has(&r->in.fields, FIELD_VIA) && !suits_proxy(r, conf->proxied)) ||
        is_disabled_agent(r, &conf->disabled_agents))
        return CODING_COUNT;
    return best;
}

bool coding_wants_vary(const struct http_request *r)
{
    return http_codings_conf(r->ctx.scope)->vary;
}

void coding_add_vary(struct http_request *r)
{
    if (coding_wants_vary(r) && !fields_has_token(&r->out.fields, FIELD_VARY, STR("Accept-Encoding")))
        fields_add(&r->out.fields, r->ctx.pool, FIELD_VARY, STR("Accept-Encoding"));
}

static bool set_disabled(struct conf *cf, void *field)
{
    for (unsigned i = 0; i < cf->count; i++) {
        struct str pattern = str_is(cf->args[i], "msie6") ? STR("MSIE (?:[45]\\.|6\\.(?!.*SV1))") : cf->args[i];
        const struct regex *regex = regex_compile(cf, pattern, true);
        if (!regex)
            return false;
        *ARRAY_PUSH(cf->pool, (regex_array *)field) = regex;
    }
    return true;
}

static const struct conf_name versions[] = {{"1.0", HTTP_10}, {"1.1", HTTP_11}, {0}};

static const struct conf_name proxied_rules[] = {
    {"off", PROXIED_OFF},           {"expired", PROXIED_EXPIRED},
    {"no-cache", PROXIED_NO_CACHE}, {"no-store", PROXIED_NO_STORE},
    {"private", PROXIED_PRIVATE},   {"no_last_modified", PROXIED_NO_LAST_MODIFIED},
    {"no_etag", PROXIED_NO_ETAG},   {"auth", PROXIED_AUTH},
    {"any", PROXIED_ANY},           {0},
};

static const struct directive directives[] = {
    {"gzip_vary", IN_HTTP_ANY, CONF_FLAG(struct http_codings_conf, vary), "off",
     "Add \"Vary: Accept-Encoding\" to responses whose coding depends on the client."},
    {"gzip_http_version", IN_HTTP_ANY, CONF_ENUM(struct http_codings_conf, least_version, versions), "1.1",
     "The oldest protocol whose clients get compressed responses, in any coding."},
    {"gzip_proxied", IN_HTTP_ANY, CONF_BITS(struct http_codings_conf, proxied, proxied_rules), "off",
     "Which responses are compressed, in any coding, when the request has a Via field."},
    {"gzip_disable", IN_HTTP_ANY,
     CONF_CUSTOM(struct http_codings_conf, disabled_agents, set_disabled, 1, CONF_MANY, "regex | msie6 ...",
                 CONF_REPEAT),
     NULL, "Compress nothing for clients whose User-Agent matches."},
    {0},
};

const struct module http_codings_module = {
    .name = "http_codings",
    .directives = directives,
    .conf_size = sizeof(struct http_codings_conf),
};
