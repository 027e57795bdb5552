/* The `resolver` and `resolver_timeout` directives, and the state behind them. */
#include "core/state.h"
#include "event/dns/query.h"

#include <ares.h>

#define DNS_PORT 53
#define MAX_TRIES 16
#define EVERYWHERE (IN_HTTP_ANY | IN_STREAM_ANY | IN_UPSTREAM | IN_STREAM_UPSTREAM)

/* What one directive says. */
struct resolver_line {
    struct resolver settings;
    struct str zone;
};

struct resolvers {
    struct table zones;
};

static void init_resolver(void *state)
{
    pthread_mutex_init(&((struct resolver *)state)->lock, NULL);
}

static void destroy_resolver(void *state)
{
    struct resolver *resolver = state;
    dns_cache_clear(resolver);
    pthread_mutex_destroy(&resolver->lock);
    if (resolver->zone)
        state_release(resolver->zone);
}

static const struct state_kind resolver_kind = {"resolver", sizeof(struct resolver), init_resolver, destroy_resolver};
static const struct state_kind zone_kind = {"resolver zone", sizeof(struct dns_zone)};

struct str dns_resolver_name(const struct scope *scope)
{
    return state_name(resolver_conf(scope)->resolver);
}

static bool add_servers(struct conf *cf, struct resolver *resolver, struct str text)
{
    struct endpoint endpoint;
    const char *problem = endpoint_parse(&endpoint, text);
    if (!problem && (endpoint.uri.ptr || endpoint.addr.any.sa_family == AF_UNIX))
        problem = "invalid host";
    addr_array found = {0};
    if (!problem)
        found = conf_resolve(cf, endpoint.host, endpoint.port ? endpoint.port : DNS_PORT);
    if (!found.count)
        return conf_error(cf, "%s in resolver \"%.*s\"", problem ? problem : "host not found", STR_ARG(text));
    if (resolver->server_count + found.count > RESOLVER_MAX_SERVERS)
        return conf_error(cf, "a resolver takes at most %d name servers", RESOLVER_MAX_SERVERS);
    ARRAY_FOR(addr, &found)
        resolver->servers[resolver->server_count++] = *addr;
    return true;
}

static bool read_off_switch(struct str value, bool *is_off)
{
    *is_off = str_is(value, "off");
    return *is_off || str_is(value, "on");
}

static bool read_parameter(struct resolver_line *line, struct str value)
{
    struct resolver *resolver = &line->settings;
    if (str_skip(&value, "ipv4="))
        return read_off_switch(value, &resolver->skips_ipv4);
    if (str_skip(&value, "ipv6="))
        return read_off_switch(value, &resolver->skips_ipv6);
    if (str_skip(&value, "valid=")) {
        int64_t valid = conf_parse_msec(value);
        resolver->valid = (uint64_t)valid;
        return valid >= 0;
    }
    if (str_skip(&value, "tries=")) {
        int64_t tries = str_to_number(value);
        resolver->tries = (unsigned)tries;
        return tries >= 1 && tries <= MAX_TRIES;
    }
    if (!str_skip(&value, "status_zone="))
        return false;
    line->zone = value;
    return value.len > 0;
}

/* The name says everything, so an object that exists has these settings already. */
static struct resolver *adopt(struct conf *cf, const struct resolver_line *line)
{
    const struct resolver *settings = &line->settings;
    struct text name = TEXT_IN(cf->pool);
    for (unsigned i = 0; i < settings->server_count; i++) {
        text_addr(&name, &settings->servers[i], true);
        text_char(&name, ' ');
    }
    text_printf(&name, "%llu %u %d%d %.*s", (unsigned long long)settings->valid, settings->tries, settings->skips_ipv4,
                settings->skips_ipv6, STR_ARG(line->zone));

    struct dns_zone *zone = NULL;
    if (line->zone.len) {
        struct resolvers *all = cf->cycle->shared[resolver_slot];
        zone = state_adopt(cf->cycle, &zone_kind, line->zone);
        table_put(&all->zones, line->zone, zone);
    }
    struct resolver *resolver = state_adopt(cf->cycle, &resolver_kind, text_str(&name));
    if (!resolver->is_configured) {
        memcpy(resolver, settings, offsetof(struct resolver, zone));
        resolver->zone = zone;
        resolver->is_configured = true;
        if (zone)
            state_hold(zone);
    }
    return resolver;
}

static bool set_resolver(struct conf *cf, void *field)
{
    struct resolver_line line = {0};
    bool is_system = false;
    for (unsigned i = 0; i < cf->count; i++) {
        if (i == 0 && str_is(cf->args[i], "system")) {
            is_system = true;
        } else if (str_find_char(cf->args[i], '=') < 0 && !is_system) {
            if (!add_servers(cf, &line.settings, cf->args[i]))
                return false;
        } else if (!read_parameter(&line, cf->args[i])) {
            return conf_invalid(cf, cf->args[i]);
        }
    }
    if (!line.settings.server_count && !is_system)
        return conf_error(cf, "no name servers defined");
    if (line.settings.skips_ipv4 && line.settings.skips_ipv6)
        return conf_error(cf, "\"ipv4\" and \"ipv6\" cannot both be \"off\"");
    *(struct resolver **)field = adopt(cf, &line);
    return true;
}

static void init_library(void)
{
    ares_library_init(ARES_LIB_INIT_ALL);
}

static void begin(struct conf *cf)
{
    static pthread_once_t once = PTHREAD_ONCE_INIT;
    pthread_once(&once, init_library);
    struct resolvers *all = cycle_shared(cf->cycle, resolver_slot, sizeof(*all));
    all->zones.pool = cf->pool;
    struct resolver_conf *defaults = conf_edit(cf, cf->cycle->root, resolver_slot);
    defaults->resolver = adopt(cf, &(struct resolver_line){0});
}

void dns_each_zone(const struct cycle *cycle, void (*visit)(const struct dns_statistics *zone, void *data), void *data)
{
    const struct resolvers *all = cycle->shared[resolver_slot];
    TABLE_FOR(entry, &all->zones) {
        const struct dns_zone *zone = entry->value;
        struct dns_statistics statistics = {entry->key,   zone->name_lookups, zone->service_lookups,
                                            zone->sent_a, zone->sent_aaaa,    zone->sent_srv};
        for (int status = 0; status < DNS_STATUSES; status++)
            statistics.responses[status] = zone->responses[status];
        visit(&statistics, data);
    }
}

static const struct directive directives[] = {
    {"resolver", EVERYWHERE,
     CONF_CUSTOM(struct resolver_conf, resolver, set_resolver, 1, CONF_MANY,
                 "address ... | system [valid=time] [ipv4=on|off] [ipv6=on|off] [tries=number] [status_zone=zone]", 0),
     NULL, "Name the DNS servers for lookups at run time. Without it, the hosts file and the system's settings apply."},
    {"resolver_timeout", EVERYWHERE, CONF_MSEC(struct resolver_conf, timeout), "30s",
     "Give up on a name that has no answer after this long."},
    {0},
};

const struct module resolver_module = {
    .name = "resolver",
    .directives = directives,
    .conf_size = sizeof(struct resolver_conf),
    .begin = begin,
    .loop_end = dns_lookups_end,
};
