/* Reads one of nghttpx's `backend` lines. */
#include "http/routes/line.h"
#include "http/fields.h"
#include "http/nghttpx_syntax.h"
#include "http/target.h"

#define MOST_WEIGHT 256

static bool is_printable(struct str text)
{
    for (size_t i = 0; i < text.len; i++)
        if ((uint8_t)text.ptr[i] < ' ' || text.ptr[i] == 0x7f)
            return false;
    return true;
}

static struct str normalise_pattern(struct pool *pool, struct str pattern)
{
    ssize_t slash = str_find_char(pattern, '/');
    struct str path = slash < 0 ? STR("/") : target_normalise(pool, str_drop(pattern, (size_t)slash));
    struct str whole = pool_join(pool, pool_lower(pool, slash < 0 ? pattern : str_take(pattern, (size_t)slash)), path);
    struct text text = TEXT_IN(pool);

    for (ssize_t at; (at = str_ifind(whole, STR("%3a"))) >= 0; whole = str_drop(whole, (size_t)at + strlen("%3a"))) {
        text_add(&text, str_take(whole, (size_t)at));
        text_char(&text, ':');
    }
    text_add(&text, whole);
    return text_str(&text);
}

static bool read_affinity(struct affinity *affinity, struct str name, struct str value, struct pool *pool)
{
    static const struct conf_name kinds[] = {
        {"none", AFFINITY_NONE}, {"ip", AFFINITY_IP}, {"cookie", AFFINITY_COOKIE}, {0}};
    static const struct conf_name securities[] = {
        {"auto", SECURE_WITH_TLS}, {"yes", SECURE_ALWAYS}, {"no", SECURE_NEVER}, {0}};
    struct str word = pool_lower(pool, value);
    const struct conf_name *found = NULL;

    if (str_is(name, "-cookie-name"))
        return field_name_is_valid(affinity->cookie_name = value);
    if (str_is(name, "-cookie-path"))
        return (affinity->cookie_path = value).ptr != NULL;
    /* The cookie names its backend, so it always has the strict kind's guarantee. */
    if (str_is(name, "-cookie-stickiness"))
        return str_is(word, "loose") || str_is(word, "strict");
    if (str_is(name, "-cookie-secure") && (found = conf_find_name(securities, word)))
        affinity->security = found->value;
    else if (!name.len && (found = conf_find_name(kinds, word)))
        affinity->kind = found->value;
    return found != NULL;
}

static bool read_timeout(uint64_t *timeout, struct str value)
{
    int64_t ms = nghttpx_duration(value);

    *timeout = (uint64_t)ms;
    return ms >= 0;
}

/* The parameters that a group's `server` has too. */
static bool read_server_parameter(struct upstream_server *server, struct str name, struct str value, struct pool *pool)
{
    static const struct {
        const char *theirs, *ours;
    } names[] = {{"proto", "proto"},
                 {"tls", "tls"},
                 {"sni", "sni"},
                 {"fall", "fall"},
                 {"rise", "rise"},
                 {"dns", "resolve"},
                 {"upgrade-scheme", "upgrade_scheme"},
                 {"group", "group"},
                 {"group-weight", "group_weight"},
                 {"weight", "weight"}};

    if (str_ends(name, STR("weight")) && str_to_number(value) > MOST_WEIGHT)
        return false;
    if (str_is(name, "proto") && str_is(value, "h2-14"))
        value = STR("h2");
    for (size_t i = 0; i < COUNT_OF(names); i++)
        if (str_is(name, names[i].theirs))
            return !server_set(server,
                               pool_printf(pool, "%s%s%.*s", names[i].ours, value.ptr ? "=" : "", STR_ARG(value)));
    return false;
}

static bool read_parameter(struct route_line *line, struct str value, struct pool *pool)
{
    struct route_options *options = &line->options;
    struct str name = pool_lower(pool, str_cut(&value, '='));

    if (str_skip(&name, "affinity"))
        return read_affinity(&options->affinity, name, value, pool);
    if (str_is(name, "redirect-if-not-tls"))
        return options->needs_tls = !value.ptr;
    if (str_is(name, "dnf"))
        return options->does_not_forward = !value.ptr;
    if (str_is(name, "mruby"))
        return (options->script_path = value).len > 0;
    if (str_is(name, "read-timeout"))
        return read_timeout(&options->read_timeout, value);
    if (str_is(name, "write-timeout"))
        return read_timeout(&options->write_timeout, value);
    return read_server_parameter(&line->server, name, value, pool);
}

static const char *finish_server(struct route_line *line)
{
    struct upstream_server *server = &line->server;
    bool is_unix = str_starts(server->name, STR("unix:"));

    if (line->options.affinity.kind == AFFINITY_COOKIE && !line->options.affinity.cookie_name.len)
        return "\"affinity=cookie\" needs \"affinity-cookie-name\"";
    if (server->resolve && is_unix)
        return "\"dns\" does not go with a unix socket";
    if (server->tls && !server->sni.len)
        server->sni = is_unix ? STR("localhost") : server->host;
    server->backs_off = true;
    return server_finish(server);
}

struct str route_line_parse(struct route_line *line, struct pool *pool, struct str text)
{
    *line = (struct route_line){.options.affinity.security = SECURE_WITH_TLS};
    if (!is_printable(text))
        return STR("control character in a backend");
    struct str written = str_cut(&text, ';'), patterns = str_cut(&text, ';'), address = nghttpx_address(pool, written);

    if (!address.ptr || server_start(&line->server, pool, address, 0))
        return pool_printf(pool, "invalid backend address \"%.*s\"; it must be HOST,PORT or unix:PATH",
                           STR_ARG(written));
    do {
        if (line->patterns.count == ROUTE_MOST_PATTERNS)
            return pool_printf(pool, "the line has more than %d patterns", ROUTE_MOST_PATTERNS);
        *ARRAY_PUSH(pool, &line->patterns) = normalise_pattern(pool, str_cut(&patterns, ':'));
    } while (patterns.ptr);
    while (text.len) {
        struct str parameter = str_cut(&text, ';');

        if (parameter.len && !read_parameter(line, parameter, pool))
            return pool_printf(pool, "invalid backend parameter \"%.*s\"", STR_ARG(parameter));
    }
    return str_c(finish_server(line));
}
