/* Gives each client a cookie that identifies it, in the format of nginx and of Apache's mod_uid. */
#include "core/date.h"
#include "http/core.h"
#include "os/random.h"

#define ID_WORDS 4
#define ID_CHARACTERS 22 /* in base64, before two of padding */
#define EXPIRES_NEVER (-1)
#define LATEST_EXPIRY 2145916555 /* the end of 2037 */

enum mode { USERID_OFF, USERID_LOG, USERID_V1, USERID_V2 };

enum cookie_flag {
    FLAG_OFF = 1 << 0,
    FLAG_SECURE = 1 << 1,
    FLAG_HTTPONLY = 1 << 2,
    FLAG_STRICT = 1 << 3,
    FLAG_LAX = 1 << 4,
    FLAG_NONE = 1 << 5,
};

static const struct conf_name cookie_flags[] = {
    {"off", FLAG_OFF}, /* the rest are attributes */
    {"secure", FLAG_SECURE},    {"httponly", FLAG_HTTPONLY},  {"samesite=strict", FLAG_STRICT},
    {"samesite=lax", FLAG_LAX}, {"samesite=none", FLAG_NONE}, {0},
};

struct userid_conf {
    unsigned mode, flags;
    struct str name, domain, path, p3p;
    time_t expires; /* 0 for the session */
    char mark;
    struct service_number {
        bool is_set;
        uint32_t value;
    } service;
};

MODULE_CONF(http_userid, struct userid_conf)

struct id {
    bool exists;
    uint32_t words[ID_WORDS];
};

struct visitor {
    struct str name, cookie;
    struct id got, set;
    bool is_decided; /* `set` is final */
};

static struct visitor *visitor_of(struct http_request *r, const struct userid_conf *conf)
{
    struct visitor *visitor = context_data(&r->ctx, &http_userid_module);
    if (visitor && str_eq(visitor->name, conf->name))
        return visitor;
    visitor = context_add_data(&r->ctx, &http_userid_module, sizeof(*visitor));
    visitor->name = conf->name;
    visitor->cookie = fields_cookie(&r->in.fields, FIELD_COOKIE, conf->name);
    if (!visitor->cookie.ptr)
        return visitor;
    struct str bytes = base64_decode(r->ctx.pool, str_take(visitor->cookie, ID_CHARACTERS), false);
    visitor->got.exists = bytes.len == sizeof(visitor->got.words);
    if (visitor->got.exists)
        memcpy(visitor->got.words, bytes.ptr, bytes.len);
    else
        log_error(&r->ctx.log, LEVEL_ERROR, 0, "client sent %s userid cookie \"%.*s\"",
                  visitor->cookie.len < ID_CHARACTERS ? "too short" : "invalid", STR_ARG(visitor->cookie));
    return visitor;
}

static struct str id_text(struct pool *pool, struct str name, const struct id *id)
{
    if (!id->exists)
        return STR_NULL;
    return pool_printf(pool, "%.*s=%08X%08X%08X%08X", STR_ARG(name), id->words[0], id->words[1], id->words[2],
                       id->words[3]);
}

/* The last four bytes of the server's address, as a number. */
static uint32_t address_number(struct client *client)
{
    const struct addr *local = client_local(client);
    if (local->any.sa_family != AF_INET && local->any.sa_family != AF_INET6)
        return 0;
    struct str bytes = addr_bytes(local);
    uint32_t word;
    memcpy(&word, bytes.ptr + bytes.len - sizeof(word), sizeof(word));
    return ntohl(word);
}

/* The service, the time, and a serial number whose last byte is the version. Version 2 is in network order. */
static struct id new_id(struct http_request *r, const struct userid_conf *conf)
{
    uint32_t serial[2];
    random_bytes(serial, sizeof(serial));
    bool is_v2 = conf->mode == USERID_V2;
    uint32_t service = conf->service.is_set || !is_v2 ? conf->service.value : address_number(r->ctx.client);
    struct id id = {true, {service, (uint32_t)clock_wall(), serial[0], serial[1] << 8 | (is_v2 ? 2 : 1)}};
    for (size_t i = 0; i < ID_WORDS && is_v2; i++)
        id.words[i] = htonl(id.words[i]);
    return id;
}

static bool is_reset(struct http_request *r, const struct visitor *visitor)
{
    struct str reset = variable_get(&r->ctx, variable_find(&r->ctx, STR("uid_reset")));
    if (str_is(reset, "log"))
        log_error(&r->ctx.log, LEVEL_NOTICE, 0, "userid cookie \"%s\" was reset",
                  id_text(r->ctx.pool, visitor->name, &visitor->got).ptr);
    return str_is_true(reset);
}

/* The identifier to send, if any. */
static const struct id *id_to_set(struct http_request *r, const struct userid_conf *conf)
{
    struct visitor *visitor = visitor_of(r, conf);
    if (visitor->is_decided)
        return &visitor->set;
    visitor->is_decided = true;
    if (!visitor->got.exists || is_reset(r, visitor))
        visitor->set = new_id(r, conf);
    else if (conf->mark && !str_starts(str_drop(visitor->cookie, ID_CHARACTERS), str_of((char[]){conf->mark, '='}, 2)))
        visitor->set = visitor->got;
    return &visitor->set;
}

static void write_attributes(struct text *cookie, const struct userid_conf *conf)
{
    if (conf->expires) {
        text_add(cookie, STR("; expires="));
        text_date(cookie, conf->expires == EXPIRES_NEVER ? LATEST_EXPIRY : clock_wall() + conf->expires, DATE_COOKIE);
    }
    if (!str_is(conf->domain, "none"))
        text_printf(cookie, "; domain=%.*s", STR_ARG(conf->domain));
    text_printf(cookie, "; path=%.*s", STR_ARG(conf->path));
    for (const struct conf_name *attribute = cookie_flags + 1; attribute->name; attribute++)
        if (conf->flags & attribute->value)
            text_printf(cookie, "; %s", attribute->name);
}

static int set_cookie(struct http_request *r)
{
    const struct userid_conf *conf = http_userid_conf(r->ctx.scope);
    const struct id *id = r == r->main && conf->mode >= USERID_V1 ? id_to_set(r, conf) : NULL;
    if (!id || !id->exists)
        return 0;
    struct text cookie = TEXT_IN(r->ctx.pool);
    text_printf(&cookie, "%.*s=", STR_ARG(conf->name));
    text_base64(&cookie, str_of((const char *)id->words, sizeof(id->words)));
    if (conf->mark)
        cookie.ptr[cookie.len - 2] = conf->mark;
    write_attributes(&cookie, conf);
    fields_add(&r->out.fields, r->ctx.pool, FIELD_SET_COOKIE, text_str(&cookie));
    if (conf->p3p.len && !str_is(conf->p3p, "none"))
        fields_add_named(&r->out.fields, r->ctx.pool, STR("P3P"), conf->p3p);
    return 0;
}

static struct str get_id(struct context *ctx, const struct variable *variable)
{
    struct http_request *r = http_request_of(ctx->main);
    const struct userid_conf *conf = http_userid_conf(r->ctx.scope);
    enum mode least = (enum mode)variable->arg;
    if (conf->mode < least)
        return STR_NULL;
    return id_text(ctx->pool, conf->name, least == USERID_LOG ? &visitor_of(r, conf)->got : id_to_set(r, conf));
}

static struct str get_reset(struct context *ctx, const struct variable *variable)
{
    return STR("");
}

static bool set_expires(struct conf *cf, void *field)
{
    if (!str_is(cf->args[0], "max") && !str_is(cf->args[0], "off"))
        return conf_set_seconds(cf, field);
    *(time_t *)field = str_is(cf->args[0], "max") ? EXPIRES_NEVER : 0;
    return true;
}

static bool set_mark(struct conf *cf, void *field)
{
    struct str arg = str_is(cf->args[0], "off") ? str_of("", 1) : cf->args[0];
    char mark = arg.ptr[0];
    if (arg.len != 1 || (mark && mark != '=' && !char_is_alpha(mark) && !char_is_digit(mark)))
        return conf_invalid(cf, arg);
    *(char *)field = mark;
    return true;
}

static bool set_service(struct conf *cf, void *field)
{
    int64_t number = str_to_number(cf->args[0]);
    *(struct service_number *)field = (struct service_number){true, (uint32_t)number};
    return (number >= 0 && number <= UINT32_MAX) || conf_invalid(cf, cf->args[0]);
}

static const struct conf_name modes[] = {
    {"on", USERID_V2}, {"v1", USERID_V1}, {"log", USERID_LOG}, {"off", USERID_OFF}, {0}};

#define USERID struct userid_conf

static const struct directive directives[] = {
    {"userid", IN_HTTP_ANY, CONF_ENUM(USERID, mode, modes), "off",
     "Give clients an identifying cookie, of version 2 or 1; \"log\" only reads it."},
    {"userid_name", IN_HTTP_ANY, CONF_STR(USERID, name), "uid", "The cookie's name."},
    {"userid_domain", IN_HTTP_ANY, CONF_STR(USERID, domain), "none", "The cookie's domain, or \"none\"."},
    {"userid_path", IN_HTTP_ANY, CONF_STR(USERID, path), "/", "The cookie's path."},
    {"userid_expires", IN_HTTP_ANY, CONF_CUSTOM(USERID, expires, set_expires, 1, 1, "time | max | off", 0), "off",
     "How long the cookie lasts; \"off\" for the browser's session."},
    {"userid_flags", IN_HTTP_ANY, CONF_BITS(USERID, flags, cookie_flags), "off", "The cookie's further attributes."},
    {"userid_mark", IN_HTTP_ANY, CONF_CUSTOM(USERID, mark, set_mark, 1, 1, "letter | digit | = | off", 0), "off",
     "A character that marks the cookie. One with another mark is sent again, with the same identifier."},
    {"userid_p3p", IN_HTTP_ANY, CONF_STR(USERID, p3p), "none", "The P3P field that goes with the cookie, or \"none\"."},
    {"userid_service", IN_HTTP_ANY, CONF_CUSTOM(USERID, service, set_service, 1, 1, "number", 0), NULL,
     "The number that starts this server's identifiers; by default its address, or 0 for version 1."},
    {0},
};

static const struct variable variables[] = {
    {"uid_got", VAR_HTTP, get_id, USERID_LOG, "The cookie's name and the identifier that the client sent."},
    {"uid_set", VAR_HTTP, get_id, USERID_V1, "The cookie's name and the identifier that is sent to the client."},
    {"uid_reset", VAR_HTTP | VAR_CHANGEABLE, get_reset, 0,
     "Set it to give the client a new identifier; the value \"log\" also logs the old one."},
    {0},
};

const struct module http_userid_module = {
    .name = "http_userid",
    .directives = directives,
    .variables = variables,
    .conf_size = sizeof(struct userid_conf),
    .http = &(const struct http_hooks){.filter = set_cookie},
};
