/* proxy_redirect and proxy_cookie_*: making a backend's redirects and cookies fit the public site. */
#include "core/regex.h"
#include "http/proxy/proxy.h"

enum cookie_flag {
    COOKIE_SECURE = 1 << 0,
    COOKIE_NO_SECURE = 1 << 1,
    COOKIE_HTTPONLY = 1 << 2,
    COOKIE_NO_HTTPONLY = 1 << 3,
    COOKIE_STRICT = 1 << 4,
    COOKIE_LAX = 1 << 5,
    COOKIE_NONE = 1 << 6,
    COOKIE_NO_SAMESITE = 1 << 7,
};

static const struct conf_name cookie_flags[] = {
    {"secure", COOKIE_SECURE},          {"nosecure", COOKIE_NO_SECURE},     {"httponly", COOKIE_HTTPONLY},
    {"nohttponly", COOKIE_NO_HTTPONLY}, {"samesite=strict", COOKIE_STRICT}, {"samesite=lax", COOKIE_LAX},
    {"samesite=none", COOKIE_NONE},     {"nosamesite", COOKIE_NO_SAMESITE}, {0},
};

/* With neither a pattern nor a regular expression, it is proxy_redirect's default. */
struct rule {
    const struct template *pattern;
    const struct regex *regex;
    template_array values; /* the replacement, or the flags */
};

struct rules {
    ARRAY(struct rule) list;
    bool off;
};

struct adapt_conf {
    struct rules redirects, domains, paths, flags;
};

MODULE_CONF(http_proxy_adapt, struct adapt_conf)

static struct str default_redirect(const struct fetch *f, struct str url)
{
    const struct pass *pass = &f->pass;

    if (pass->template || !str_starts(url, pass->url))
        return STR_NULL;
    url = str_drop(url, pass->url.len);
    if (pass->endpoint.uri.ptr)
        return pool_join(f->r->ctx.pool, proxy_location_prefix(f->r->ctx.scope), url);
    return str_starts(url, STR("/")) ? url : STR_NULL;
}

enum match { MATCH_PREFIX, MATCH_DOMAIN };

/* The value as the first rule that matches makes it, or absent. */
static struct str rewrite(const struct fetch *f, const struct rules *rules, struct str value, enum match match)
{
    struct context *ctx = &f->r->ctx;
    struct str dot = str_take(value, match == MATCH_DOMAIN && str_starts(value, STR(".")));

    ARRAY_FOR(rule, &rules->list) {
        struct str pattern = template_eval(rule->pattern, ctx), result = STR_NULL;

        if (rule->regex) {
            if (regex_match(rule->regex, value, ctx) == REGEX_MATCHED)
                result = template_eval(rule->values.items[0], ctx);
        } else if (!rule->pattern) {
            result = default_redirect(f, value);
        } else if (match == MATCH_DOMAIN ? str_ieq(str_drop(value, dot.len), pattern) : str_starts(value, pattern)) {
            result = pool_join(ctx->pool, dot, template_eval(rule->values.items[0], ctx));
            result = pool_join(ctx->pool, result, str_drop(value, dot.len + pattern.len));
        }
        if (result.ptr)
            return result;
    }
    return STR_NULL;
}

static struct str adapt_redirect(const struct fetch *f, const struct rules *rules, const struct field *field)
{
    ssize_t marker = field->id == FIELD_REFRESH ? str_ifind(field->value, STR("url=")) : 0;
    size_t start = field->id == FIELD_REFRESH ? (size_t)marker + strlen("url=") : 0;
    struct str url = marker < 0 ? STR_NULL : rewrite(f, rules, str_drop(field->value, start), MATCH_PREFIX);

    if (url.ptr && field->id == FIELD_LOCATION)
        f->r->absolute_location = true;
    return url.ptr ? pool_join(f->r->ctx.pool, str_take(field->value, start), url) : STR_NULL;
}

static unsigned flags_for(const struct rules *rules, struct str cookie, struct context *ctx)
{
    ARRAY_FOR(rule, &rules->list) {
        unsigned flags = 0;

        if (rule->regex ? regex_match(rule->regex, cookie, ctx) != REGEX_MATCHED
                        : !str_ieq(template_eval(rule->pattern, ctx), cookie))
            continue;
        ARRAY_FOR(value, &rule->values) {
            const struct conf_name *name =
                conf_find_name(cookie_flags, pool_lower(ctx->pool, template_eval(*value, ctx)));

            flags |= name ? name->value : 0;
        }
        return flags;
    }
    return 0;
}

static struct str samesite_of(unsigned flags)
{
    return flags & COOKIE_STRICT ? STR("Strict")
           : flags & COOKIE_LAX  ? STR("Lax")
           : flags & COOKIE_NONE ? STR("None")
                                 : STR_NULL;
}

static void add_attribute(struct text *text, struct str name, struct str value)
{
    text_add(text, STR("; "));
    text_add(text, name);
    if (value.ptr) {
        text_char(text, '=');
        text_add(text, value);
    }
}

/* Returns the cookie with its attributes edited, or absent if no rule applies. */
static struct str adapt_cookie(const struct fetch *f, const struct adapt_conf *conf, struct str cookie)
{
    struct text text = TEXT_IN(f->r->ctx.pool);
    struct str pair = str_trim(str_cut(&cookie, ';'));
    ssize_t equals = str_find_char(pair, '=');
    unsigned flags = equals < 0 ? 0 : flags_for(&conf->flags, str_trim(str_take(pair, (size_t)equals)), &f->r->ctx);
    bool changed = flags != 0;

    text_add(&text, pair);
    for (struct str value; str_next_item(&cookie, ';', &value);) {
        struct str name = str_trim(str_cut(&value, '=')), edited = STR_NULL;
        unsigned removes = 0;

        value = str_trim(value);
        if (str_ieq(name, STR("domain")) && value.ptr) {
            edited = rewrite(f, &conf->domains, value, MATCH_DOMAIN);
        } else if (str_ieq(name, STR("path")) && value.ptr) {
            edited = rewrite(f, &conf->paths, value, MATCH_PREFIX);
        } else if (str_ieq(name, STR("secure"))) {
            flags &= ~COOKIE_SECURE;
            removes = COOKIE_NO_SECURE;
        } else if (str_ieq(name, STR("httponly"))) {
            flags &= ~COOKIE_HTTPONLY;
            removes = COOKIE_NO_HTTPONLY;
        } else if (str_ieq(name, STR("samesite"))) {
            edited = samesite_of(flags);
            name = edited.ptr ? STR("SameSite") : name;
            flags &= ~(COOKIE_STRICT | COOKIE_LAX | COOKIE_NONE);
            removes = edited.ptr ? 0 : COOKIE_NO_SAMESITE;
        }
        changed |= edited.ptr != NULL;
        if (!(flags & removes))
            add_attribute(&text, name, edited.ptr ? edited : value);
    }
    if (flags & COOKIE_SECURE)
        add_attribute(&text, STR("Secure"), STR_NULL);
    if (flags & COOKIE_HTTPONLY)
        add_attribute(&text, STR("HttpOnly"), STR_NULL);
    if (samesite_of(flags).ptr)
        add_attribute(&text, STR("SameSite"), samesite_of(flags));
    return changed && equals >= 0 ? text_str(&text) : STR_NULL;
}

void proxy_adapt_response(struct fetch *f)
{
    const struct adapt_conf *conf = http_proxy_adapt_conf(f->r->ctx.scope);
    struct fields *fields = &f->r->out.fields;
    bool edits_cookies = conf->domains.list.count || conf->paths.list.count || conf->flags.list.count;

    if (!(fields->present & (FIELD_BIT(FIELD_LOCATION) | FIELD_BIT(FIELD_REFRESH) | FIELD_BIT(FIELD_SET_COOKIE))))
        return;
    ARRAY_FOR(field, fields) {
        struct str edited = STR_NULL;

        if (field->id == FIELD_LOCATION || field->id == FIELD_REFRESH)
            edited = adapt_redirect(f, &conf->redirects, field);
        else if (field->id == FIELD_SET_COOKIE && edits_cookies && field->value.ptr != f->cookie.ptr)
            edited = adapt_cookie(f, conf, field->value);
        if (edited.ptr)
            field->value = escaped(f->r->ctx.pool, edited, ESCAPE_FIELD);
    }
}

static bool set_default_redirect(struct conf *cf, struct rules *rules)
{
    const struct gateway *gateway;
    const struct pass *pass;

    if (!cf->is_default && pass_of_location(cf->scope, &gateway, &pass) && pass->template)
        return conf_error(cf, "\"proxy_redirect default\" cannot be used with \"proxy_pass\" directive with variables");
    ARRAY_PUSH(cf->pool, &rules->list);
    return true;
}

static bool set_rule(struct conf *cf, void *field)
{
    const struct adapt_conf *conf = cf->module_conf;
    struct rules *rules = field;
    struct str pattern = cf->args[0];
    struct rule rule = {0};
    bool is_off = cf->count == 1 && str_is(pattern, "off");

    if (rules->off || (is_off && rules->list.count))
        return conf_error(cf, "\"%s off\" cannot stand beside other \"%s\" directives", cf->directive->name,
                          cf->directive->name);
    if (is_off)
        return rules->off = true;
    if (cf->count == 1)
        return rules == &conf->redirects && str_is(pattern, "default") ? set_default_redirect(cf, rules)
                                                                       : conf_invalid(cf, pattern);

    if (str_skip(&pattern, "~")) {
        bool ignore_case = str_skip(&pattern, "*") || rules == &conf->domains || rules == &conf->flags;

        rule.regex = regex_compile(cf, pattern, ignore_case);
    } else {
        rule.pattern =
            template_compile(cf, str_drop(pattern, rules == &conf->domains && str_starts(pattern, STR("."))));
    }
    for (unsigned i = 1; i < cf->count; i++) {
        struct str text = cf->args[i];
        const struct template *value =
            template_compile(cf, str_drop(text, rules == &conf->domains && rule.pattern && str_starts(text, STR("."))));

        if (!value)
            return false;
        if (rules == &conf->flags && value->is_constant && !conf_find_name(cookie_flags, pool_lower(cf->pool, text)))
            return conf_invalid(cf, text);
        *ARRAY_PUSH(cf->pool, &rule.values) = value;
    }
    *ARRAY_PUSH(cf->pool, &rules->list) = rule;
    return rule.regex || rule.pattern;
}

#define RULES(field, most, syntax) CONF_CUSTOM(struct adapt_conf, field, set_rule, 1, most, syntax, CONF_REPEAT)

static const struct directive directives[] = {
    {"proxy_redirect", IN_HTTP_ANY, RULES(redirects, 2, "default | off | redirect replacement"), "default",
     "Rewrite the Location and Refresh fields of responses."},
    {"proxy_cookie_domain", IN_HTTP_ANY, RULES(domains, 2, "off | domain replacement"), "off",
     "Rewrite the Domain of cookies that responses set."},
    {"proxy_cookie_path", IN_HTTP_ANY, RULES(paths, 2, "off | path replacement"), "off",
     "Rewrite the Path of cookies that responses set."},
    {"proxy_cookie_flags", IN_HTTP_ANY, RULES(flags, 4, "off | cookie [flag ...]"), "off",
     "Add or remove Secure, HttpOnly and SameSite on cookies that responses set."},
    {0},
};

const struct module http_proxy_adapt_module = {
    .name = "http_proxy_adapt",
    .directives = directives,
    .conf_size = sizeof(struct adapt_conf),
};
