/* The fields that a proxy adds to what it passes on: Forwarded, Via, and any that the configuration names. */
#include "http/forward/forward.h"
#include "http/target.h"

#define OBFUSCATED_SIZE 8

enum node_style { NODE_ABSENT, NODE_OBFUSCATED, NODE_IP, NODE_NAMED };

struct forwarded {
    enum node_style by, client;
    struct str by_name;
    bool host, proto, strips;
};

struct added_field {
    struct str name;
    const struct template *value;
};

typedef ARRAY(struct added_field) added_array;

struct forwarded_conf {
    struct forwarded forwarded;
    struct str via; /* absent for off */
    added_array added;
};

MODULE_CONF(http_forwarded, struct forwarded_conf)

/* Makes one field of those with this name, and adds `element` to its list. */
static void append_element(struct fields *fields, struct pool *pool, enum field_id id, struct str element)
{
    struct str earlier = fields_joined(fields, pool, id);

    fields_set(fields, pool, id, earlier.len ? pool_join(pool, pool_join(pool, earlier, STR(", ")), element) : element);
}

static void add_via(struct fields *fields, struct pool *pool, enum http_version version, struct str name)
{
    struct str number = version >= HTTP_2 ? pool_number(pool, version / 10) : str_drop(http_version_name(version), 5);

    append_element(fields, pool, FIELD_VIA, pool_join(pool, pool_join(pool, number, STR(" ")), name));
}

/* The same for one number as long as weir runs, and no clue to it. */
static struct str obfuscated(struct pool *pool, uint64_t number)
{
    static const char letters[] = "ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz0123456789";
    uint64_t hash = hash_str(str_of((const char *)&number, sizeof number));
    struct text text = TEXT_IN(pool);

    text_char(&text, '_');
    for (int i = 0; i < OBFUSCATED_SIZE; i++, hash /= sizeof letters - 1)
        text_char(&text, letters[hash % (sizeof letters - 1)]);
    return text_str(&text);
}

static struct str node_address(struct pool *pool, const struct addr *addr, bool with_port)
{
    if (!addr->len || addr->any.sa_family == AF_UNIX)
        return STR("localhost");
    struct str text = addr_str(pool, addr, with_port);

    return !with_port && addr->any.sa_family == AF_INET6 ? pool_printf(pool, "[%s]", text.ptr) : text;
}

/* The values are addresses, checked host names and schemes, so none has a quote or a backslash. */
static void add_pair(struct text *element, const char *name, struct str value, bool quoted)
{
    const char *quote = quoted || !field_name_is_valid(value) ? "\"" : "";

    if (value.len)
        text_printf(element, "%s%s=%s%.*s%s", element->len ? ";" : "", name, quote, STR_ARG(value), quote);
}

static void add_forwarded(struct fetch *f, const struct forwarded *conf)
{
    struct http_request *r = f->r;
    struct pool *pool = r->ctx.pool;
    struct text element = TEXT_IN(pool);

    if (conf->by)
        add_pair(&element, "by",
                 conf->by == NODE_NAMED ? conf->by_name
                 : conf->by == NODE_IP  ? node_address(pool, client_local(r->ctx.client), true)
                                        : obfuscated(pool, UINT64_MAX),
                 false);
    if (conf->client)
        add_pair(&element, "for",
                 conf->client == NODE_IP ? node_address(pool, r->ctx.remote, false)
                                         : obfuscated(pool, r->ctx.client->number),
                 false);
    if (conf->host)
        add_pair(&element, "host", http_authority(r), true);
    if (conf->proto && r->in.method != METHOD_CONNECT)
        add_pair(&element, "proto", http_is_secure(r) ? STR("https") : STR("http"), false);
    if (element.len)
        append_element(&f->request.fields, pool, FIELD_FORWARDED, text_str(&element));
}

void forwarded_edit_request(struct fetch *f)
{
    struct context *ctx = &f->r->ctx;
    const struct forwarded_conf *conf = http_forwarded_conf(ctx->scope);
    const struct forwarded *forwarded = &conf->forwarded;

    if (forwarded->strips)
        fields_remove(&f->request.fields, FIELD_FORWARDED);
    if (forwarded->by || forwarded->client || forwarded->host || forwarded->proto)
        add_forwarded(f, forwarded);
    if (conf->via.ptr)
        add_via(&f->request.fields, ctx->pool, f->r->in.version, conf->via);
    ARRAY_FOR(added, &conf->added) {
        struct str value = template_eval(added->value, ctx);

        if (value.len)
            fields_add_named(&f->request.fields, ctx->pool, added->name, value);
    }
}

void forwarded_edit_response(struct fetch *f)
{
    struct str via = http_forwarded_conf(f->r->ctx.scope)->via;

    if (via.ptr)
        add_via(&f->r->out.fields, f->r->ctx.pool, fetch_response_version(f), via);
}

static bool is_obfuscated_name(struct str name)
{
    for (size_t i = 0; i < name.len; i++)
        if (!char_is_alpha(name.ptr[i]) && !char_is_digit(name.ptr[i]) && !strchr("._-", name.ptr[i]))
            return false;
    return name.len > 1 && name.ptr[0] == '_';
}

static enum node_style style_of(struct str value)
{
    return !value.ptr || str_is(value, "obfuscated") ? NODE_OBFUSCATED
           : str_is(value, "ip")                     ? NODE_IP
           : is_obfuscated_name(value)               ? NODE_NAMED
                                                     : NODE_ABSENT;
}

static bool read_parameter(struct forwarded *forwarded, struct str value)
{
    struct str name = str_cut(&value, '=');

    if (str_is(name, "by")) {
        forwarded->by_name = value;
        forwarded->by = style_of(value);
        return forwarded->by != NODE_ABSENT;
    }
    if (str_is(name, "for")) {
        forwarded->client = style_of(value);
        return forwarded->client == NODE_OBFUSCATED || forwarded->client == NODE_IP;
    }
    bool *flag = str_is(name, "host")    ? &forwarded->host
                 : str_is(name, "proto") ? &forwarded->proto
                 : str_is(name, "strip") ? &forwarded->strips
                                         : NULL;
    if (flag)
        *flag = true;
    return flag && !value.ptr;
}

static bool set_forwarded(struct conf *cf, void *field)
{
    struct forwarded *forwarded = field;

    *forwarded = (struct forwarded){0};
    if (cf->count == 1 && str_is(cf->args[0], "off"))
        return true;
    for (unsigned i = 0; i < cf->count; i++)
        if (!read_parameter(forwarded, cf->args[i]))
            return conf_invalid(cf, cf->args[i]);
    return true;
}

static bool set_via(struct conf *cf, void *field)
{
    struct str name = cf->count ? cf->args[0] : STR("on"), port = name;

    if (!field_name_is_valid(str_cut(&port, ':')) || (port.ptr && str_to_number(port) < 0))
        return conf_invalid(cf, name);
    *(struct str *)field = str_is(name, "off") ? STR_NULL : str_is(name, "on") ? STR("weir") : name;
    return true;
}

static bool set_added(struct conf *cf, void *field)
{
    const uint64_t reserved = FIELDS_HOP_BY_HOP | FIELD_BIT(FIELD_CONTENT_LENGTH) | FIELD_BIT(FIELD_HOST);
    struct added_field added = {cf->args[0], template_compile(cf, cf->args[1])};

    if (!field_name_is_valid(added.name))
        return conf_error(cf, "invalid header name \"%.*s\"", STR_ARG(added.name));
    if (FIELD_BIT(field_id_of(added.name)) & reserved)
        return conf_error(cf, "a second \"%.*s\" cannot be added to a request", STR_ARG(added.name));
    *ARRAY_PUSH(cf->pool, (added_array *)field) = added;
    return added.value != NULL;
}

static const struct directive directives[] = {
    {"proxy_forwarded", IN_HTTP_ANY,
     CONF_CUSTOM(struct forwarded_conf, forwarded, set_forwarded, 1, 5,
                 "[by[=obfuscated|ip|_name]] [for[=obfuscated|ip]] [host] [proto] [strip] | off", 0),
     "off", "Add an element with these parameters to the request's Forwarded field; strip first drops what it had."},
    {"proxy_via", IN_HTTP_ANY, CONF_CUSTOM(struct forwarded_conf, via, set_via, 0, 1, "[on | off | name]", 0), "off",
     "Add this proxy to the Via field of requests and responses, as \"weir\" or by this name."},
    {"proxy_add_header", IN_HTTP_ANY,
     CONF_CUSTOM(struct forwarded_conf, added, set_added, 2, 2, "field value", CONF_REPEAT), NULL,
     "Add a field to the request to the backend, beside any of the same name."},
    {0},
};

const struct module http_forwarded_module = {
    .name = "http_forwarded",
    .directives = directives,
    .conf_size = sizeof(struct forwarded_conf),
};
