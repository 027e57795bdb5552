/* Reads server names, and finds the server that a name chooses on an address. */
#include "event/listen/server_names.h"

#include "core/hostnames.h"
#include "core/regex.h"
#include "event/listen/addresses.h"

struct server_pattern {
    const struct regex *regex;
    const struct scope *server;
};

struct server_index {
    struct hostnames names; /* of pointers into the binding's `servers` */
    const struct scope *unnamed;
    ARRAY(struct server_pattern) patterns;
};

static bool read_name(struct conf *cf, struct server_name *name, struct str arg)
{
    *name = (struct server_name){.text = arg, .node = cf->node};
    struct str pattern = arg;
    if (str_skip(&pattern, "~")) {
        if (!pattern.len)
            return conf_error(cf, "empty regex in server name \"%s\"", arg.ptr);
        name->regex = regex_compile(cf, pattern, true);
        return name->regex != NULL;
    }
    if (str_is(arg, ".") || (str_starts(arg, STR("*")) && (arg.len < 3 || arg.ptr[1] != '.')))
        return conf_error(cf, "server name \"%s\" is invalid", arg.ptr);
    if (str_find_char(arg, '/') >= 0)
        conf_warn(cf, "server name \"%s\" has suspicious symbols", arg.ptr);
    name->text = pool_lower(cf->pool, str_ieq(arg, STR("$hostname")) ? cf->cycle->hostname : arg);
    return true;
}

bool server_names_directive(struct conf *cf, void *field)
{
    (void)field;
    struct server_conf *server = cf->module_conf;
    for (unsigned i = 0; i < cf->count; i++) {
        struct server_name name;
        if (!read_name(cf, &name, cf->args[i]))
            return false;
        *ARRAY_PUSH(cf->pool, &server->names) = name;
    }
    return true;
}

void server_names_finish(struct conf *cf, struct server_conf *server)
{
    if (!server->names.count)
        *ARRAY_PUSH(cf->pool, &server->names) = (struct server_name){.text = STR(""), .node = cf->scope->node};
    server->name = server->names.items[0].text;
    str_skip(&server->name, ".");
}

static enum hostnames_result index_name(struct conf *cf, struct server_index *index, const struct server_name *name,
                                        const struct scope **server)
{
    if (name->regex) {
        *ARRAY_PUSH(cf->pool, &index->patterns) = (struct server_pattern){name->regex, *server};
        return HOSTNAME_ADDED;
    }
    if (name->text.len)
        return hostnames_add(&index->names, name->text, (void *)server);
    if (index->unnamed)
        return HOSTNAME_CONFLICT;
    index->unnamed = *server;
    return HOSTNAME_ADDED;
}

void server_index_build(struct conf *cf, struct binding *binding)
{
    binding->names = POOL_NEW(cf->pool, struct server_index);
    binding->names->names.pool = cf->pool;
    ARRAY_FOR(server, &binding->servers) {
        ARRAY_FOR(name, &server_conf(*server)->names) {
            enum hostnames_result result = index_name(cf, binding->names, name, server);
            /* An address's only server gets every client, whatever its names are. */
            if (result == HOSTNAME_ADDED || binding->servers.count == 1)
                continue;
            conf_point_at(cf, name->node);
            struct str address = addr_str(cf->pool, &binding->addr, true);
            if (result == HOSTNAME_INVALID)
                conf_error(cf, "invalid server name or wildcard \"%s\" on %s", name->text.ptr, address.ptr);
            else
                conf_warn(cf, "conflicting server name \"%s\" on %s, ignored", name->text.ptr, address.ptr);
        }
    }
}

const struct scope *binding_find_server(const struct binding *binding, struct str name, struct context *ctx)
{
    const struct server_index *index = binding->names;
    if (!name.len)
        return index->unnamed;
    const struct scope *const *server = hostnames_find(&index->names, name);
    if (server)
        return *server;
    ARRAY_FOR(pattern, &index->patterns) {
        enum regex_result result = regex_match(pattern->regex, name, ctx);
        if (result != REGEX_MISSED)
            return result == REGEX_MATCHED ? pattern->server : NULL;
    }
    return NULL;
}
