/* add_before_body and add_after_body: puts other responses around this one. */
#include "http/core.h"
#include "http/output.h"
#include "http/sequence.h"

struct http_addition_conf {
    struct str before, after;
    struct http_types types;
};

MODULE_CONF(http_addition, struct http_addition_conf)

struct addition {
    struct http_stage stage;
    struct sequence sequence;
    struct str before, after; /* emptied once they are asked for */
};

static bool include_once(struct addition *addition, struct str *uri)
{
    struct str path = *uri;
    *uri = STR_NULL;
    if (!path.len)
        return true;
    struct sequence_part *part = POOL_NEW(addition->stage.request->ctx.pool, struct sequence_part);
    return sequence_include(&addition->sequence, part, path, STR_NULL, 0) != NULL;
}

static bool run_addition(struct http_stage *stage, struct chain *in, bool last, struct chain *out)
{
    struct addition *addition = CONTAINER_OF(stage, struct addition, stage);
    if (!include_once(addition, &addition->before))
        return false;
    if (addition->sequence.waiting_text < HTTP_BACKLOG_LIMIT)
        sequence_add_chain(&addition->sequence, in);
    if (last && !in->len && !include_once(addition, &addition->after))
        return false;

    enum pouring result = sequence_pour(&addition->sequence, out);
    stage->busy = result == POURING_WAITS;
    return result != POURING_FAILED;
}

static int filter(struct http_request *r)
{
    const struct http_addition_conf *conf = http_addition_conf(r->ctx.scope);
    if ((!conf->before.len && !conf->after.len) || r->out.status != 200 || r != r->main || r->is_tunnel ||
        fields_get(&r->out.fields, FIELD_CONTENT_ENCODING).len || !http_types_match(&conf->types, r))
        return 0;

    struct addition *addition = POOL_NEW(r->ctx.pool, struct addition);
    *addition = (struct addition){
        {.run = run_addition, .takes_files = true, .busy = true}, .before = conf->before, .after = conf->after};
    sequence_init(&addition->sequence, r);
    http_add_stage(r, &addition->stage);
    http_body_will_change(r, true);
    return 0;
}

static const struct directive directives[] = {
    {"add_before_body", IN_HTTP_ANY, CONF_STR(struct http_addition_conf, before), NULL,
     "Send the response to this URI before the body; \"\" for none."},
    {"add_after_body", IN_HTTP_ANY, CONF_STR(struct http_addition_conf, after), NULL,
     "Send the response to this URI after the body; \"\" for none."},
    {"addition_types", IN_HTTP_ANY, CONF_TYPES(struct http_addition_conf, types), "text/html",
     "The media types to add to, besides text/html; \"*\" for all."},
    {0},
};

const struct module http_addition_module = {
    .name = "http_addition",
    .directives = directives,
    .conf_size = sizeof(struct http_addition_conf),
    .http = &(const struct http_hooks){.filter = filter},
};
