/* Derives the backend lines, and which kinds of backend settings they call for. */
#include "http/from_nghttpx/translation.h"
#include "http/routes/line.h"

/* The 2016 manual's modes, in which every backend speaks HTTP/2. */
static bool is_bridge(struct translation *t)
{
    return setting_is_on(t, "http2-bridge") || setting_is_on(t, "client") || setting_is_on(t, "client-proxy");
}

static struct str rewrite_line(struct translation *t, struct str line, const struct route_line *parsed)
{
    struct text text = TEXT_IN(t->pool);
    struct str address = str_cut(&line, ';'), patterns = str_cut(&line, ';'),
               sni = setting(t, "backend-tls-sni-field").text;

    if (str_istarts(address, STR("unix:")))
        address = pool_join(t->pool, STR("unix:"), absolute_path(t, str_drop(address, strlen("unix:"))));

    text_printf(&text, "%.*s;%.*s", STR_ARG(address), STR_ARG(patterns));
    for (struct str parameter; str_next_item(&line, ';', &parameter);) {
        if (str_istarts(parameter, STR("mruby=")))
            parameter = pool_join(t->pool, STR("mruby="), absolute_path(t, parsed->options.script_path));
        text_printf(&text, ";%.*s", STR_ARG(parameter));
    }
    if (is_bridge(t))
        text_add(&text, setting_is_on(t, "backend-no-tls") ? STR(";proto=h2") : STR(";proto=h2;tls"));
    if (sni.len)
        text_printf(&text, ";sni=%.*s", STR_ARG(sni));
    text.len -= str_ends(text_str(&text), STR(";"));
    return text_str(&text);
}

/* Returns whether it has the catch-all pattern. */
static bool derive_backend(struct translation *t, struct value given)
{
    struct route_line line;
    struct str problem = route_line_parse(&line, t->pool, given.text);

    if (!problem.ptr) {
        setting_add(t, "@backends", rewrite_line(t, given.text, &line));
        problem = route_line_parse(&line, t->pool, setting(t, "@backends").text);
    }
    if (problem.ptr) {
        translation_fail(t, given, "%s", problem.ptr);
        return true;
    }
    if (line.server.tls)
        setting_add(t, "@back-tls", STR("yes"));
    if (line.server.protocol == PEER_PROTOCOL_HTTP2)
        setting_add(t, "@back-h2", STR("yes"));
    if (line.server.resolve)
        setting_add(t, "@dns", STR("yes"));
    if (str_starts(line.server.name, STR("unix:")))
        setting_add(t, "@unix-backend", STR("yes"));
    ARRAY_FOR(pattern, &line.patterns)
        if (str_is(*pattern, "/"))
            return true;
    return false;
}

static void derive_resolver(struct translation *t)
{
    struct str family = setting(t, "backend-address-family").text;
    int64_t tries = MIN(str_to_number(setting(t, "dns-max-try").text), 100);
    int64_t first_wait = MIN(conf_parse_msec(setting(t, "dns-lookup-timeout").text), INT32_MAX);

    if (!family.len && (setting_is_on(t, "backend-ipv4") || setting_is_on(t, "backend-ipv6")))
        setting_add(t, "backend-address-family", family = setting_is_on(t, "backend-ipv4") ? STR("ipv4") : STR("ipv6"));
    if (family.len)
        setting_add(t, "@resolver-family", str_is(family, "ipv4") ? STR("ipv6=off") : STR("ipv4=off"));
    /* nghttpx waits that long for the first try, twice as long for the second, and so on. */
    setting_addf(t, "@resolver-timeout", "%lldms", (long long)(first_wait * MAX(tries * (tries + 1) / 2, 1)));
}

void derive_backends(struct translation *t)
{
    bool has_catch_all = false;

    if (setting_is_on(t, "client-proxy"))
        setting_add(t, "http2-proxy", STR("yes"));
    ARRAY_FOR(backend, setting_values(t, "backend"))
        has_catch_all |= derive_backend(t, *backend);
    if (!has_catch_all)
        translation_fail(t, setting(t, "backend"), "no backend has the catch-all pattern \"/\"");
    derive_resolver(t);
}
