/* sticky cookie: weir names the peer in a cookie of its own. */
#include "core/date.h"
#include "upstream/sticky/sticky.h"

#define NO_EXPIRY (-1)
#define LAST_EXPIRY (-2)

struct attribute {
    struct str name;
    struct str text; /* its value unless it has a template; absent for a flag such as "httponly" */
    const struct template *template;
};

struct sticky_cookie {
    struct sticky_method method;
    struct str name, variable_name;
    const struct variable *variable; /* NULL in a group that is built at run time */
    int64_t lifetime;                /* seconds, or one of the two above */
    enum cookie_security security;
    ARRAY(struct attribute) attributes;
};

static bool find(const struct sticky_method *method, const struct attempt *attempt, struct choice *choice)
{
    const struct sticky_cookie *cookie = (const struct sticky_cookie *)method;
    const struct variable *variable =
        cookie->variable ? cookie->variable : variable_find(attempt->ctx, cookie->variable_name);
    choice->wanted = variable ? variable_get(attempt->ctx, variable) : STR_NULL;
    return choice->wanted.len > 0;
}

/* The usual spelling of a SameSite value, or absent. */
static struct str same_site(struct str value)
{
    static const struct str known[] = {STR_INIT("Strict"), STR_INIT("Lax"), STR_INIT("None")};
    for (size_t i = 0; i < COUNT_OF(known); i++) {
        if (str_ieq(value, known[i]))
            return known[i];
    }
    return STR_NULL;
}

/* A value from a variable cannot start another attribute, or another field. */
static void write_value(struct text *text, struct str value)
{
    for (size_t i = 0; i < value.len; i++) {
        unsigned char c = (unsigned char)value.ptr[i];
        if (c < ' ' || c == ';' || c == 0x7f)
            text_printf(text, "%%%02X", c);
        else
            text_char(text, (char)c);
    }
}

static void write_attribute(struct text *text, const struct attribute *attribute, struct context *ctx)
{
    struct str value = attribute->template ? template_eval(attribute->template, ctx) : attribute->text;
    if (value.ptr && !value.len)
        return;
    if (attribute->template && str_ieq(attribute->name, STR("samesite")) && !same_site(value).ptr)
        value = STR("strict");
    text_add(text, STR("; "));
    text_add(text, attribute->name);
    if (value.ptr) {
        text_char(text, '=');
        write_value(text, value);
    }
}

static struct str write_cookie(const struct sticky_method *method, struct context *ctx, struct str id)
{
    const struct sticky_cookie *cookie = (const struct sticky_cookie *)method;
    struct text text = TEXT_IN(ctx->pool);
    text_add(&text, cookie->name);
    text_char(&text, '=');
    text_add(&text, id);
    if (cookie->lifetime == LAST_EXPIRY) {
        text_add(&text, STR("; expires=Thu, 31-Dec-37 23:55:55 GMT; max-age=315360000"));
    } else if (cookie->lifetime != NO_EXPIRY) {
        text_add(&text, STR("; expires="));
        text_date(&text, clock_wall() + cookie->lifetime, DATE_COOKIE);
        text_add(&text, STR("; max-age="));
        text_number(&text, (uint64_t)cookie->lifetime);
    }
    ARRAY_FOR(attribute, &cookie->attributes)
        write_attribute(&text, attribute, ctx);
    if (cookie->security == SECURE_ALWAYS || (cookie->security == SECURE_WITH_TLS && ctx->client->secure))
        text_add(&text, STR("; secure"));
    return text_str(&text);
}

static struct sticky_cookie *create(struct pool *pool, struct str name)
{
    struct sticky_cookie *cookie = POOL_NEW(pool, struct sticky_cookie);
    cookie->method = (struct sticky_method){.find = find, .cookie = write_cookie};
    cookie->name = name;
    cookie->variable_name = pool_join(pool, STR("cookie_"), name);
    cookie->lifetime = NO_EXPIRY;
    return cookie;
}

static void add_path(struct pool *pool, struct sticky_cookie *cookie, struct str path)
{
    *ARRAY_PUSH(pool, &cookie->attributes) = (struct attribute){STR("path"), path};
}

const struct sticky_method *sticky_cookie_create(struct pool *pool, struct str name, struct str path,
                                                 enum cookie_security security)
{
    struct sticky_cookie *cookie = create(pool, name);
    cookie->security = security;
    if (path.len)
        add_path(pool, cookie, path);
    return &cookie->method;
}

static bool is_token(struct str text)
{
    for (size_t i = 0; i < text.len; i++) {
        char c = text.ptr[i];
        if (!char_is_alpha(c) && !char_is_digit(c) && (!c || !strchr("!#%&'*+-.^_`|~", c)))
            return false;
    }
    return text.len > 0;
}

static bool read_security(struct sticky_cookie *cookie, struct str value)
{
    cookie->security = !value.ptr ? SECURE_ALWAYS : value.len ? SECURE_WITH_TLS : SECURE_NEVER;
    return !value.len || str_is(value, "auto");
}

/* nginx takes a duration here, and Angie a date. */
static bool read_lifetime(struct sticky_cookie *cookie, struct str value)
{
    int64_t seconds = value.len ? conf_parse_seconds(value) : -1;
    cookie->lifetime = str_is(value, "max") || seconds > INT32_MAX ? LAST_EXPIRY : seconds;
    return cookie->lifetime != NO_EXPIRY;
}

static bool is_valid_constant(struct str name, struct str value)
{
    if (str_ieq(name, STR("samesite")))
        return value.ptr && (!value.len || same_site(value).ptr);
    if (str_ieq(name, STR("expires")))
        return value.ptr && (!value.len || date_parse(value) >= 0 || str_ends(value, STR(" GMT")));
    return str_find_char(value, ';') < 0;
}

static bool read_attribute(struct conf *cf, struct sticky_cookie *cookie, struct str arg)
{
    struct attribute attribute = {.text = arg};
    attribute.name = str_cut(&attribute.text, '=');
    if (!is_token(attribute.name))
        return conf_invalid(cf, arg);
    if (str_ieq(attribute.name, STR("secure")))
        return read_security(cookie, attribute.text) || conf_invalid(cf, arg);
    if (str_ieq(attribute.name, STR("expires")) && read_lifetime(cookie, attribute.text))
        return true;

    ARRAY_FOR(other, &cookie->attributes) {
        if (str_ieq(other->name, attribute.name))
            return conf_error(cf, "duplicate parameter \"%.*s\"", STR_ARG(arg));
    }
    if (attribute.text.len && str_find_char(attribute.text, '$') >= 0) {
        attribute.template = template_compile(cf, attribute.text);
        if (!attribute.template)
            return false;
    } else if (!is_valid_constant(attribute.name, attribute.text)) {
        return conf_invalid(cf, arg);
    }
    *ARRAY_PUSH(cf->pool, &cookie->attributes) = attribute;
    return true;
}

const struct sticky_method *sticky_cookie_parse(struct conf *cf)
{
    if (!is_token(cf->args[1])) {
        conf_error(cf, "invalid cookie name \"%.*s\"", STR_ARG(cf->args[1]));
        return NULL;
    }
    struct sticky_cookie *cookie = create(cf->pool, cf->args[1]);
    cookie->variable = variable_use(cf, cookie->variable_name);
    bool has_path = false;
    for (unsigned i = 2; i < cf->count; i++) {
        if (!read_attribute(cf, cookie, cf->args[i]))
            return NULL;
        has_path |= str_istarts(cf->args[i], STR("path="));
    }
    if (!has_path)
        add_path(cf->pool, cookie, STR("/"));
    return &cookie->method;
}
