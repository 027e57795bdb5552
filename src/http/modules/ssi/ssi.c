/* The server-side includes filter, its directives and its variables. */
#include "http/modules/ssi/page.h"
#include "http/output.h"

struct ssi_stage {
    struct http_stage stage;
    struct ssi_page page;
};

enum date_zone { ZONE_LOCAL, ZONE_GMT };

static bool run_page(struct http_stage *stage, struct chain *in, bool last, struct chain *out)
{
    enum pouring result = ssi_page_run(&CONTAINER_OF(stage, struct ssi_stage, stage)->page, in, last, out);
    stage->busy = result == POURING_WAITS;
    return result != POURING_FAILED;
}

static int filter(struct http_request *r)
{
    const struct http_ssi_conf *conf = http_ssi_conf(r->ctx.scope);
    if (!conf->enabled || !http_body_is_editable(r, &conf->types))
        return 0;

    struct ssi_stage *ssi = context_add_data(&r->ctx, &http_ssi_module, sizeof(*ssi));
    ssi->stage.run = run_page;
    ssi_page_init(&ssi->page, r, &r->ctx);
    http_add_stage(r, &ssi->stage);
    http_body_will_change(r, conf->keeps_last_modified);
    return 0;
}

static struct str get_date(struct context *ctx, const struct variable *variable)
{
    const struct ssi_stage *ssi = context_data(ctx, &http_ssi_module);
    return ssi_date(ctx->pool, ssi ? ssi->page.time_format : STR(SSI_TIME_FORMAT), variable->arg == ZONE_GMT);
}

static const struct variable variables[] = {
    {"date_local", VAR_HTTP, get_date, ZONE_LOCAL, "The local time, in the format that SSI's config command sets."},
    {"date_gmt", VAR_HTTP, get_date, ZONE_GMT, "The same in GMT."},
    {0},
};

static const struct directive directives[] = {
    {"ssi", IN_HTTP_ANY | IN_LOCATION_IF, CONF_FLAG(struct http_ssi_conf, enabled), "off",
     "Carry out the server-side include commands in responses."},
    {"ssi_types", IN_HTTP_ANY, CONF_TYPES(struct http_ssi_conf, types), "text/html",
     "The media types to process, besides text/html; \"*\" for all."},
    {"ssi_silent_errors", IN_HTTP_ANY, CONF_FLAG(struct http_ssi_conf, silent_errors), "off",
     "Put no message in the page for a command that fails."},
    {"ssi_last_modified", IN_HTTP_ANY, CONF_FLAG(struct http_ssi_conf, keeps_last_modified), "off",
     "Keep Last-Modified, and a weak ETag, although the body changes."},
    {"ssi_value_length", IN_HTTP_ANY, CONF_SIZE(struct http_ssi_conf, value_length), "256",
     "The longest value of a command's parameter."},
    {0},
};

const struct module http_ssi_module = {
    .name = "http_ssi",
    .directives = directives,
    .inert_directives = (const char *const[]){"ssi_min_file_chunk", "ssi_ignore_recycled_buffers", NULL},
    .variables = variables,
    .conf_size = sizeof(struct http_ssi_conf),
    .http = &(const struct http_hooks){.filter = filter},
};
