/* Media types: the one for a file name's extension, and the lists that filters apply to. */
#include "http/core.h"

/* Longer extensions and types match nothing. */
#define LONGEST_NAME 255

struct types_conf {
    struct table by_extension; /* of struct str */
    struct str default_type;
};

MODULE_CONF(http_types, struct types_conf)

static void *get_ignoring_case(const struct table *table, struct str key)
{
    char lower[LONGEST_NAME];
    if (!key.len || key.len > sizeof(lower))
        return NULL;
    for (size_t i = 0; i < key.len; i++)
        lower[i] = char_lower(key.ptr[i]);
    return table_get(table, str_of(lower, key.len));
}

static void add_extension(struct conf *cf, struct table *table, struct str extension, struct str type)
{
    struct str *kept = POOL_NEW(cf->pool, struct str);
    *kept = escaped(cf->pool, type, ESCAPE_FIELD);
    table->pool = cf->pool;
    const struct str *previous = table_put(table, pool_lower(cf->pool, extension), kept);
    if (previous)
        conf_warn(cf, "duplicate extension \"%s\", content type: \"%s\", previous content type: \"%s\"", extension.ptr,
                  type.ptr, previous->ptr);
}

static bool set_types(struct conf *cf, void *field)
{
    bool good = true;
    for (const struct conf_node *line = cf->node->children; line; line = line->next) {
        conf_point_at(cf, line);
        if (line->is_block)
            good = conf_error(cf, "unexpected \"{\" in \"types\", whose lines are \"type extension ...;\"");
        for (unsigned i = 0; i < line->count; i++)
            add_extension(cf, field, line->args[i], line->name);
    }
    return good;
}

static bool set_default_type(struct conf *cf, void *field)
{
    *(struct str *)field = escaped(cf->pool, cf->args[0], ESCAPE_FIELD);
    return true;
}

static void finish_scope(struct conf *cf)
{
    if (cf->scope->level != IN_HTTP || conf_given(cf->scope, "types"))
        return;
    struct types_conf *conf = conf_edit(cf, cf->scope, http_types_slot);
    add_extension(cf, &conf->by_extension, STR("html"), STR("text/html"));
    add_extension(cf, &conf->by_extension, STR("gif"), STR("image/gif"));
    add_extension(cf, &conf->by_extension, STR("jpg"), STR("image/jpeg"));
}

/* A dot that starts a name, as in "/.profile", starts no extension. */
static struct str extension_of(struct str uri)
{
    for (size_t i = uri.len; i > 1 && uri.ptr[i - 1] != '/'; i--)
        if (uri.ptr[i - 1] == '.' && uri.ptr[i - 2] != '/')
            return str_drop(uri, i);
    return STR_NULL;
}

struct str http_type_of_uri(const struct http_request *r)
{
    const struct types_conf *conf = http_types_conf(r->ctx.scope);
    const struct str *type = get_ignoring_case(&conf->by_extension, extension_of(r->uri));
    return type ? *type : conf->default_type;
}

bool http_set_types(struct conf *cf, void *field)
{
    struct http_types *types = field;
    types->names.pool = cf->pool;
    for (unsigned i = 0; i < cf->count; i++) {
        if (str_is(cf->args[i], "*"))
            types->any = true;
        else
            table_put(&types->names, pool_lower(cf->pool, cf->args[i]), types);
    }
    return true;
}

bool http_types_match(const struct http_types *types, const struct http_request *r)
{
    if (types->any)
        return true;
    struct str value = fields_get(&r->out.fields, FIELD_CONTENT_TYPE);
    struct str type = str_trim(str_cut(&value, ';'));
    return str_ieq(type, STR("text/html")) || get_ignoring_case(&types->names, type);
}

bool http_body_is_editable(const struct http_request *r, const struct http_types *types)
{
    return r->out.content_length != 0 && !r->is_tunnel && !fields_get(&r->out.fields, FIELD_CONTENT_ENCODING).len &&
           http_types_match(types, r);
}

static const struct directive directives[] = {
    {"types", IN_HTTP_ANY, CONF_CUSTOM(struct types_conf, by_extension, set_types, 0, 0, "", CONF_BLOCK | CONF_REPEAT),
     NULL,
     "Maps extensions to media types, in lines such as \"text/css css;\". Without it html, gif and jpg are known."},
    {"default_type", IN_HTTP_ANY, CONF_CUSTOM(struct types_conf, default_type, set_default_type, 1, 1, "mime-type", 0),
     "text/plain", "The media type for extensions that types does not name."},
    {0},
};

static const char *const inert_directives[] = {"types_hash_bucket_size", "types_hash_max_size", NULL};

const struct module http_types_module = {
    .name = "http_types",
    .directives = directives,
    .inert_directives = inert_directives,
    .conf_size = sizeof(struct types_conf),
    .finish_scope = finish_scope,
    .always = true,
};
