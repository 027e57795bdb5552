/* Variables that tell old browsers from new ones by the User-Agent field. */
#include "http/core.h"
#include "http/status_page.h"

#define VERSION_PARTS 4
#define HIGHEST_MAJOR 4000

/* Opera comes first, since it also names other browsers. */
static const struct family {
    const char *name;
    struct str marker; /* what comes before the version */
} families[] = {
    {"opera", STR_INIT("Opera")},    {"msie", STR_INIT("MSIE ")},           {"gecko", STR_INIT("rv:")},
    {"safari", STR_INIT("Safari/")}, {"konqueror", STR_INIT("Konqueror/")},
};

struct browser_conf {
    struct modern_browsers {
        bool unlisted;
        bool listed[COUNT_OF(families)];
        uint64_t since[COUNT_OF(families)];
    } modern;
    str_array ancient;
    struct str modern_value, ancient_value;
};

MODULE_CONF(http_browser, struct browser_conf)

/* Takes "1.2.3.4" or less from the front of `*text`, as a number with two decimal digits for each later part. */
static uint64_t take_version(struct str *text)
{
    uint64_t version = 0;
    for (unsigned part = 0; part < VERSION_PARTS; part++) {
        bool present = part == 0 || str_skip(text, ".");
        uint64_t number = 0;
        for (; present && text->len && char_is_digit(text->ptr[0]); *text = str_drop(*text, 1))
            number = MIN(number * 10 + (uint64_t)(text->ptr[0] - '0'), part ? 99 : HIGHEST_MAJOR);
        version = version * 100 + number;
    }
    return version;
}

static bool names_ancient(struct str agent, struct str word)
{
    if (!str_is(word, "netscape4"))
        return str_find(agent, word) >= 0;
    return str_skip(&agent, "Mozilla/") && agent.len && agent.ptr[0] >= '1' && agent.ptr[0] <= '4';
}

static bool is_modern(const struct browser_conf *conf, struct str agent)
{
    if (!agent.len)
        return conf->modern.unlisted;
    for (size_t i = 0; i < COUNT_OF(families); i++) {
        ssize_t found = conf->modern.listed[i] ? str_find(agent, families[i].marker) : -1;
        if (found < 0)
            continue;
        struct str version = str_trim(str_drop(agent, (size_t)found + families[i].marker.len));
        str_skip(&version, "/");
        return take_version(&version) >= conf->modern.since[i];
    }
    ARRAY_FOR(word, &conf->ancient)
        if (names_ancient(agent, *word))
            return false;
    return conf->modern.unlisted;
}

static struct str agent_of(struct context *ctx)
{
    return fields_get(&http_request_of(ctx)->in.fields, FIELD_USER_AGENT);
}

static struct str get_age(struct context *ctx, const struct variable *variable)
{
    const struct browser_conf *conf = http_browser_conf(ctx->scope);
    bool modern = is_modern(conf, agent_of(ctx));
    if (modern != (variable->arg != 0))
        return STR("");
    return modern ? conf->modern_value : conf->ancient_value;
}

static struct str get_msie(struct context *ctx, const struct variable *variable)
{
    return http_agent_has(http_request_of(ctx), "MSIE ") ? STR("1") : STR("");
}

static bool add_modern(struct conf *cf, void *field)
{
    struct modern_browsers *modern = field;
    if (cf->count == 1) {
        modern->unlisted = str_is(cf->args[0], "unlisted");
        return modern->unlisted || conf_invalid(cf, cf->args[0]);
    }
    for (size_t i = 0; i < COUNT_OF(families); i++) {
        if (!str_ieq(cf->args[0], str_c(families[i].name)))
            continue;
        struct str version = cf->args[1];
        modern->listed[i] = true;
        modern->since[i] = take_version(&version);
        return !version.len || conf_error(cf, "invalid browser version \"%s\"", cf->args[1].ptr);
    }
    return conf_error(cf, "unknown browser name \"%s\"", cf->args[0].ptr);
}

static const struct directive directives[] = {
    {"modern_browser", IN_HTTP_ANY,
     CONF_CUSTOM(struct browser_conf, modern, add_modern, 1, 2, "browser version | unlisted", CONF_REPEAT), NULL,
     "The version from which msie, gecko, opera, safari or konqueror is modern; or that all unlisted browsers are."},
    {"modern_browser_value", IN_HTTP_ANY, CONF_STR(struct browser_conf, modern_value), "1",
     "The value of $modern_browser for a modern browser."},
    {"ancient_browser", IN_HTTP_ANY, CONF_STRS(struct browser_conf, ancient, CONF_MANY), NULL,
     "Strings in User-Agent that mark an ancient browser; \"netscape4\" stands for Mozilla/1 to Mozilla/4."},
    {"ancient_browser_value", IN_HTTP_ANY, CONF_STR(struct browser_conf, ancient_value), "1",
     "The value of $ancient_browser for an ancient browser."},
    {0},
};

static const struct variable variables[] = {
    {"modern_browser", VAR_HTTP | VAR_CHANGEABLE, get_age, 1, "modern_browser_value for a modern browser, or empty."},
    {"ancient_browser", VAR_HTTP | VAR_CHANGEABLE, get_age, 0, "ancient_browser_value for any other, or empty."},
    {"msie", VAR_HTTP | VAR_CHANGEABLE, get_msie, 0, "\"1\" for Internet Explorer, or empty."},
    {0},
};

const struct module http_browser_module = {
    .name = "http_browser",
    .directives = directives,
    .variables = variables,
    .conf_size = sizeof(struct browser_conf),
};
