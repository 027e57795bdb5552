/* The charset filter: labels a response with its charset, and decides whether to recode it. */
#include "http/core.h"
#include "http/modules/charset/recoding.h"
#include "http/proxy/fetch.h"

#define NO_MAP "no \"charset_map\" between the charsets \"%.*s\" and \"%.*s\""

struct http_charset_conf {
    const struct template *charset, *source;
    bool overrides;
    struct http_types types;
};

MODULE_CONF(http_charset, struct http_charset_conf)

/* A Content-Type, split around its charset parameter. */
struct labelled_type {
    struct str before, charset, after;
};

static struct labelled_type split_type(const struct http_request *r)
{
    struct str type = fields_get(&r->out.fields, FIELD_CONTENT_TYPE), rest = type;
    str_cut(&rest, ';');
    while (rest.ptr) {
        struct str before = str_take(type, type.len - rest.len - 1), value = str_cut(&rest, ';');
        struct str name = str_trim(str_cut(&value, '='));
        if (!value.ptr || !str_ieq(name, STR("charset")))
            continue;
        value = str_trim(value);
        if (str_skip(&value, "\""))
            value = str_cut(&value, '"');
        return (struct labelled_type){before, value, rest.ptr ? str_drop(type, type.len - rest.len - 1) : STR("")};
    }
    return (struct labelled_type){type};
}

/* Absent for "off", and for what cannot be a charset's name. */
static struct str checked(struct str name)
{
    return name.len && field_name_is_valid(name) && !str_is(name, "off") ? name : STR_NULL;
}

static struct str backend_choice(const struct http_request *r)
{
    const struct fetch *fetch = r->fetch;
    if (!fetch || !fetch->response || fetch->conf->ignore_headers & IGNORE_ACCEL_CHARSET)
        return STR_NULL;
    return checked(fields_get(&fetch->response->fields, FIELD_X_ACCEL_CHARSET));
}

/* A subrequest's body must suit the page that it goes into. */
static struct str wanted_charset(struct http_request *r, const struct labelled_type *type)
{
    if (r != r->main)
        return split_type(r->main).charset;
    struct str chosen = backend_choice(r);
    const struct http_charset_conf *conf = http_charset_conf(r->ctx.scope);
    if (chosen.len || !conf->charset || (type->charset.len && !conf->overrides) || !http_types_match(&conf->types, r))
        return chosen;
    return checked(template_eval(conf->charset, &r->ctx));
}

static int filter(struct http_request *r)
{
    if (!fields_has(&r->out.fields, FIELD_CONTENT_TYPE) || r->is_tunnel || r->out.status == 301 || r->out.status == 302)
        return 0;
    struct labelled_type type = split_type(r);
    struct str wanted = wanted_charset(r, &type);
    if (!wanted.len)
        return 0;

    const struct template *usual = http_charset_conf(r->ctx.scope)->source;
    struct str source = type.charset.len ? type.charset : checked(template_eval(usual, &r->ctx));
    if (source.len && !str_ieq(source, wanted)) {
        if (fields_get(&r->out.fields, FIELD_CONTENT_ENCODING).len)
            return 0;
        const struct recoding *recoding = recoding_find(r->ctx.cycle, source, wanted);
        if (!recoding) {
            log_error(&r->ctx.log, LEVEL_ERROR, 0, NO_MAP, STR_ARG(source), STR_ARG(wanted));
            return 0;
        }
        recoding_start(r, recoding);
    }
    fields_set(
        &r->out.fields, r->ctx.pool, FIELD_CONTENT_TYPE,
        pool_printf(r->ctx.pool, "%.*s; charset=%.*s%.*s", STR_ARG(type.before), STR_ARG(wanted), STR_ARG(type.after)));
    return 0;
}

static struct str constant_of(const struct template *template)
{
    return template && template->is_constant ? checked(template->source) : STR_NULL;
}

static void check_map_exists(struct conf *cf)
{
    const struct http_charset_conf *conf = http_charset_conf(cf->scope);
    struct str source = constant_of(conf->source), wanted = constant_of(conf->charset);
    if (conf_owns(cf->scope, http_charset_slot) && source.len && wanted.len && !str_ieq(source, wanted) &&
        !recoding_find(cf->cycle, source, wanted))
        conf_error(cf, NO_MAP, STR_ARG(source), STR_ARG(wanted));
}

static bool set_charset(struct conf *cf, void *field)
{
    struct str name = cf->args[0];
    if (str_find_char(name, '$') < 0 && !field_name_is_valid(name))
        return conf_error(cf, "invalid charset name \"%s\"", name.ptr);
    if (!str_is(name, "off"))
        return conf_set_template(cf, field);
    *(const struct template **)field = NULL;
    return true;
}

#define LEVELS (IN_HTTP_ANY | IN_LOCATION_IF)

static const struct directive directives[] = {
    {"charset", LEVELS, CONF_CUSTOM(struct http_charset_conf, charset, set_charset, 1, 1, "charset | off", 0), "off",
     "Add this charset to Content-Type, and recode the body if source_charset differs."},
    {"source_charset", LEVELS, CONF_CUSTOM(struct http_charset_conf, source, set_charset, 1, 1, "charset", 0), NULL,
     "The charset of responses that name none."},
    {"override_charset", LEVELS, CONF_FLAG(struct http_charset_conf, overrides), "off",
     "Recode responses that already name a charset, too."},
    {"charset_types", IN_HTTP_ANY, CONF_TYPES(struct http_charset_conf, types),
     "text/html text/xml text/plain text/vnd.wap.wml application/javascript application/rss+xml",
     "The media types to label, besides text/html; \"*\" for all."},
    {"charset_map", IN_HTTP, CONF_ACTION(charset_map_set, 2, 2, "charset charset { ... }", CONF_BLOCK | CONF_REPEAT),
     NULL, "Define a conversion and its reverse. Each line has a character's two codes, in hexadecimal."},
    {0},
};

/* A backend's X-Accel-Charset needs no directive. */
const struct module http_charset_module = {
    .name = "http_charset",
    .directives = directives,
    .conf_size = sizeof(struct http_charset_conf),
    .finish_scope = check_map_exists,
    .always = true,
    .http = &(const struct http_hooks){.filter = filter},
};
