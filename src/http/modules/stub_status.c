/* Counts of connections and requests, as a page in nginx's format and as variables. */
#include "http/core.h"
#include "http/output.h"
#include "http/transport.h"

#include <inttypes.h>

enum count { COUNT_ACTIVE, COUNT_READING, COUNT_WRITING, COUNT_WAITING, COUNTS };

static void take_counts(uint64_t counts[COUNTS])
{
    struct connection_totals connections = connection_totals();
    struct http_totals requests = http_totals();
    counts[COUNT_ACTIVE] = connections.active;
    counts[COUNT_READING] = requests.reading;
    counts[COUNT_WRITING] = requests.active - requests.reading;
    counts[COUNT_WAITING] = connections.idle;
}

static struct str get_count(struct context *ctx, const struct variable *variable)
{
    uint64_t counts[COUNTS];
    take_counts(counts);
    return pool_number(ctx->pool, counts[variable->arg]);
}

static int send_status(struct http_request *r)
{
    if (!(r->in.method & (METHOD_GET | METHOD_HEAD)))
        return 405;
    uint64_t counts[COUNTS];
    take_counts(counts);
    struct connection_totals connections = connection_totals();
    struct text page = TEXT_IN(r->ctx.pool);
    text_printf(&page, "Active connections: %" PRIu64 " \nserver accepts handled requests\n", counts[COUNT_ACTIVE]);
    text_printf(&page, " %" PRIu64 " %" PRIu64 " %" PRIu64 " \n", connections.accepted,
                connections.accepted - connections.dropped, http_totals().requests);
    text_printf(&page, "Reading: %" PRIu64 " Writing: %" PRIu64 " Waiting: %" PRIu64 " \n", counts[COUNT_READING],
                counts[COUNT_WRITING], counts[COUNT_WAITING]);
    return http_reply(r, 200, STR("text/plain"), text_str(&page));
}

static bool set_stub_status(struct conf *cf, void *field)
{
    http_set_handler(cf, send_status, false);
    return true;
}

static const struct directive directives[] = {
    {"stub_status", IN_SERVER | IN_LOCATION, CONF_ACTION(set_stub_status, 0, 1, "[on]", 0), NULL,
     "Answer with counts of connections and requests."},
    {0},
};

static const struct variable variables[] = {
    {"connections_active", VAR_HTTP, get_count, COUNT_ACTIVE, "The number of open client connections."},
    {"connections_reading", VAR_HTTP, get_count, COUNT_READING, "How many connections are sending a request's head."},
    {"connections_writing", VAR_HTTP, get_count, COUNT_WRITING, "How many requests are being answered."},
    {"connections_waiting", VAR_HTTP, get_count, COUNT_WAITING, "How many connections are idle."},
    {0},
};

const struct module http_stub_status_module = {
    .name = "http_stub_status",
    .directives = directives,
    .variables = variables,
};
