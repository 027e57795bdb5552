/* Translates between a group's servers and JSON. */
#include "http/api/servers.h"

#include "core/escape.h"

static json_t *setting_to_json(const struct server_setting *setting)
{
    int64_t ms;
    switch (setting->kind) {
    case PARAMETER_FLAG:
        return json_boolean(!setting->is_default);
    case PARAMETER_NUMBER:
        return json_integer(str_to_number(setting->value));
    case PARAMETER_TIME:
        ms = conf_parse_msec(setting->value);
        return ms % 1000 ? api_text(setting->value) : json_integer(ms / 1000);
    case PARAMETER_TEXT:
        break;
    }
    return api_text(setting->value);
}

static json_t *settings_to_json(const struct upstream_server *server, bool with_defaults, struct pool *pool)
{
    json_t *object = json_object();
    server_setting_array settings = server_settings(server, pool);
    ARRAY_FOR(setting, &settings) {
        /* Even a `fall` or `rise` of 0 changes how failures are counted, so they have no default to show. */
        bool has_default = strcmp(setting->name, "fall") != 0 && strcmp(setting->name, "rise") != 0 &&
                           (setting->kind != PARAMETER_NUMBER || str_to_number(setting->value) >= setting->min);
        if (!setting->is_default || (with_defaults && has_default))
            api_put(object, setting->name, setting_to_json(setting));
    }
    return object;
}

json_t *server_to_json(const struct upstream_server *server, bool with_defaults, struct pool *pool)
{
    json_t *object = settings_to_json(server, with_defaults, pool);
    if (server->drain && !server->down)
        api_put(object, "down", json_string("drain"));
    return object;
}

static const struct server_setting *find_setting(struct str name, struct pool *pool)
{
    server_setting_array settings = server_settings(&(struct upstream_server){0}, pool);
    ARRAY_FOR(setting, &settings) {
        if (str_is(name, setting->name))
            return setting;
    }
    return NULL;
}

bool server_has_field(struct str name, struct pool *pool)
{
    return find_setting(name, pool) != NULL;
}

/* Returns whether the value is one that the setting takes. */
static bool apply(struct upstream_server *server, const struct server_setting *setting, const json_t *value,
                  struct pool *pool)
{
    if (setting->kind == PARAMETER_FLAG)
        return json_is_false(value) || (json_is_true(value) && !server_set(server, str_c(setting->name)));
    struct str text = STR_NULL;
    if (json_is_integer(value) && setting->kind != PARAMETER_TEXT)
        text = pool_printf(pool, "%" JSON_INTEGER_FORMAT, json_integer_value(value));
    else if (json_is_string(value) && setting->kind != PARAMETER_NUMBER)
        text = str_c(json_string_value(value));
    if (text.ptr && !text.len && setting->kind == PARAMETER_TEXT)
        return true;
    return text.ptr && !str_starts(text, STR("\"")) &&
           !server_set(server, pool_printf(pool, "%s=%s", setting->name, text.ptr));
}

static struct str expectation(const struct server_setting *setting, struct pool *pool)
{
    if (strcmp(setting->name, "down") == 0)
        return STR("true, false or \"drain\"");
    if (strcmp(setting->name, "proto") == 0)
        return STR("\"http/1.1\" or \"h2\"");
    switch (setting->kind) {
    case PARAMETER_FLAG:
        return STR("true or false");
    case PARAMETER_NUMBER:
        return pool_printf(pool, "a whole number from %u to %u", setting->min, setting->max);
    case PARAMETER_TIME:
        return STR("a number of seconds, or a time such as \"500ms\"");
    case PARAMETER_TEXT:
        break;
    }
    return pool_printf(pool, "a string of at most %u bytes, with no \";\", control character or leading quote",
                       setting->max);
}

static struct server_problem apply_all(struct upstream_server *server, enum realm realm, json_t *object,
                                       struct pool *pool)
{
    const char *key;
    const json_t *value;
    json_object_foreach(object, key, value)
    {
        struct str field = pool_str(pool, str_c(key));
        const struct server_setting *setting = find_setting(field, pool);
        if (!setting)
            return (struct server_problem){field, pool_printf(pool, "A server has no field \"%s\".", key)};
        if (!json_is_null(value) && !apply(server, setting, value, pool))
            return (struct server_problem){
                field, pool_printf(pool, "\"%s\" must be %s.", key, expectation(setting, pool).ptr)};
        if (realm == REALM_STREAM && (server->protocol || server->upgrade_scheme))
            return (struct server_problem){field, pool_printf(pool, "\"%s\" is only for http.", key)};
    }
    return (struct server_problem){0};
}

/* "down" has three values, so to set it ends draining as well, unless "drain" is given beside it. */
static void merge(json_t *object, json_t *changes)
{
    const json_t *down = json_object_get(changes, "down");
    bool drains = json_is_string(down) && strcmp(json_string_value(down), "drain") == 0;
    if (down)
        api_put(object, "drain", json_boolean(drains));
    json_object_update(object, changes);
    if (drains)
        json_object_del(object, "down");
}

struct server_problem server_from_json(struct upstream_server *server, struct str name, enum realm realm,
                                       const struct upstream_server *base, json_t *changes, struct pool *pool)
{
    const char *fault = server_start(server, pool, name, server_default_port(realm));
    if (!fault && escaped(pool, name, ESCAPE_TARGET).len != name.len)
        fault = "invalid host";
    if (!fault) {
        json_t *object = base ? settings_to_json(base, false, pool) : json_object();
        merge(object, changes);
        struct server_problem problem = apply_all(server, realm, object, pool);
        json_decref(object);
        if (problem.text.ptr)
            return problem;
        server->resolve = server_has_name(server);
        fault = server_finish(server);
    }
    if (!fault)
        return (struct server_problem){0};
    return (struct server_problem){server->service.len ? STR("service") : STR_NULL,
                                   pool_printf(pool, "Cannot use \"%.*s\": %s.", STR_ARG(name), fault)};
}
