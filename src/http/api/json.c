/* Builds JSON trees, finds a way through them, and answers with them. */
#include "http/api/json.h"

#include "core/escape.h"
#include "http/output.h"

json_t *api_text(struct str text)
{
    json_t *value = str_find_char(text, '\0') < 0 ? json_stringn(text.len ? text.ptr : "", text.len) : NULL;
    if (value)
        return value;
    struct pool *pool = pool_create();
    text = escaped(pool, text, ESCAPE_LOG);
    value = json_stringn(text.ptr, text.len);
    pool_destroy(pool);
    return value;
}

json_t *api_count(uint64_t count)
{
    return json_integer((json_int_t)MIN(count, INT64_MAX));
}

json_t *api_time(uint64_t ms)
{
    char seconds[sizeof("-2147483648-12-31T23:59:59")] = "";
    struct tm parts;
    if (gmtime_r(&(time_t){(time_t)(ms / 1000)}, &parts))
        (void)strftime(seconds, sizeof(seconds), "%Y-%m-%dT%H:%M:%S", &parts);
    return json_sprintf("%s.%03uZ", seconds, (unsigned)(ms % 1000));
}

json_t *api_put(json_t *object, const char *key, json_t *value)
{
    return json_object_set_new_nocheck(object, key, value) == 0 ? value : NULL;
}

json_t *api_put_named(json_t *object, struct str name, json_t *value)
{
    json_t *key = api_text(name);
    value = api_put(object, json_string_value(key), value);
    json_decref(key);
    return value;
}

struct str api_trim_path(struct str path)
{
    while (str_starts(path, STR("/")))
        path = str_drop(path, 1);
    while (str_ends(path, STR("/")))
        path.len--;
    return path;
}

/* The member at a path such as "a/b", or NULL. A key may itself hold slashes. */
static json_t *find(json_t *root, struct str path)
{
    path = api_trim_path(path);
    if (!path.len)
        return root;
    const char *key;
    json_t *member;
    json_object_foreach(root, key, member)
    {
        struct str name = api_trim_path(str_c(key)), rest = str_drop(path, name.len);
        bool leads_there = name.len && str_starts(path, name) && (!rest.len || rest.ptr[0] == '/');
        json_t *found = leads_there ? find(member, rest) : NULL;
        if (found)
            return found;
    }
    return NULL;
}

static int append(const char *bytes, size_t len, void *text)
{
    text_add(text, str_of(bytes, len));
    return 0;
}

int api_reply(struct http_request *r, unsigned status, const json_t *value)
{
    struct text text = TEXT_IN(r->ctx.pool);
    size_t layout = api_has_argument(r, "pretty=off") ? JSON_COMPACT : JSON_INDENT(2);
    json_dump_callback(value, append, &text, layout | JSON_ENCODE_ANY);
    text_char(&text, '\n');
    fields_set(&r->out.fields, r->ctx.pool, FIELD_CACHE_CONTROL, STR("no-store"));
    fields_add_named(&r->out.fields, r->ctx.pool, STR("X-Content-Type-Options"), STR("nosniff"));
    return http_reply(r, status, STR("application/json"), text_str(&text));
}

int api_fail(struct http_request *r, unsigned status, const char *error, const char *format, ...)
{
    struct text description = TEXT_IN(r->ctx.pool);
    va_list args;
    va_start(args, format);
    text_vprintf(&description, format, args);
    va_end(args);
    json_t *body = json_pack("{ss so}", "error", error, "description", api_text(text_str(&description)));
    api_reply(r, status, body);
    json_decref(body);
    return STEP_TAKEN;
}

int api_reply_subtree(struct http_request *r, json_t *root, struct str path)
{
    const json_t *found = find(root, path);
    if (found)
        api_reply(r, 200, found);
    else
        api_fail(r, 404, "PathNotFound", "There is no \"/%.*s\".", STR_ARG(api_trim_path(path)));
    json_decref(root);
    return STEP_TAKEN;
}

int api_refuse_method(struct http_request *r, const char *allowed, const char *advice)
{
    fields_add_named(&r->out.fields, r->ctx.pool, STR("Allow"), str_c(allowed));
    return api_fail(r, 405, "MethodNotAllowed", "%.*s is not allowed here.%s", STR_ARG(r->in.method_name), advice);
}

bool api_has_argument(const struct http_request *r, const char *pair)
{
    for (struct str rest = r->args, item; str_next_item(&rest, '&', &item);) {
        if (str_is(item, pair))
            return true;
    }
    return false;
}
