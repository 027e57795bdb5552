/* gunzip: decompresses a gzipped response for a client that cannot, a piece at a time. */
#include "core/conf.h"
#include "http/modules/compress/negotiate.h"
#include "http/output.h"

#define ZLIB_CONST
#include <zlib.h>

#define GZIP_WRAPPER 16
#define LEAST_ROOM 1024

struct http_gunzip_conf {
    bool enabled;
    size_t max_size;
};

MODULE_CONF(http_gunzip, struct http_gunzip_conf)

struct inflation {
    struct http_stage stage;
    struct http_hook end;
    z_stream stream;
    uint64_t total, most;
    bool in_member;
};

static bool fail(const struct inflation *inflation, const char *cause)
{
    log_error(&inflation->stage.request->ctx.log, LEVEL_ERROR, 0, "inflate() failed: %s", cause);
    return false;
}

/* Sets `busy` if zlib may have more to say without more input. */
static bool inflate_some(struct inflation *inflation, struct chain *in, struct chain *out)
{
    z_stream *stream = &inflation->stream;
    size_t offered = in->first ? in->first->len : 0, room;
    stream->next_in = in->first ? (const Bytef *)in->first->ptr : NULL;
    stream->avail_in = (uInt)offered;
    stream->next_out = (Bytef *)chain_reserve(out, LEAST_ROOM, &room);
    stream->avail_out = (uInt)room;
    int result = inflate(stream, Z_SYNC_FLUSH);
    chain_commit(out, room - stream->avail_out);
    chain_drop(in, offered - stream->avail_in);

    inflation->total += room - stream->avail_out;
    inflation->in_member = result != Z_STREAM_END;
    inflation->stage.busy = inflation->in_member && !stream->avail_out;
    if (result == Z_STREAM_END)
        inflateReset(stream);
    else if (result != Z_OK && result != Z_BUF_ERROR)
        return fail(inflation, stream->msg ? stream->msg : zError(result));
    return inflation->total <= inflation->most || fail(inflation, "the result is larger than gunzip_max_size");
}

static bool run_inflation(struct http_stage *stage, struct chain *in, bool last, struct chain *out)
{
    struct inflation *inflation = CONTAINER_OF(stage, struct inflation, stage);
    size_t limit = out->len + HTTP_BACKLOG_LIMIT;
    while ((in->len || stage->busy) && out->len < limit) {
        if (!inflate_some(inflation, in, out))
            return false;
    }
    if (last && !in->len && !stage->busy && inflation->in_member)
        return fail(inflation, "the response ends in the middle of the data");
    return true;
}

static void end_inflation(struct http_hook *hook)
{
    inflateEnd(&CONTAINER_OF(hook, struct inflation, end)->stream);
}

static int filter(struct http_request *r)
{
    const struct http_gunzip_conf *conf = http_gunzip_conf(r->ctx.scope);
    if (!conf->enabled || !str_ieq(fields_get(&r->out.fields, FIELD_CONTENT_ENCODING), STR("gzip")))
        return 0;
    coding_add_vary(r);
    if (coding_choose(r, CODING_BIT(CODING_GZIP)) == CODING_GZIP)
        return 0;

    if (!r->header_only) {
        struct inflation *inflation = POOL_NEW(r->ctx.pool, struct inflation);
        if (inflateInit2(&inflation->stream, MAX_WBITS + GZIP_WRAPPER) != Z_OK)
            return 500;
        inflation->end.run = end_inflation;
        http_on_end(r, &inflation->end);
        inflation->stage.run = run_inflation;
        inflation->most = conf->max_size ? conf->max_size : UINT64_MAX;
        http_add_stage(r, &inflation->stage);
    }
    fields_remove(&r->out.fields, FIELD_CONTENT_ENCODING);
    http_body_will_change(r, true);
    return 0;
}

static const struct directive directives[] = {
    {"gunzip", IN_HTTP_ANY, CONF_FLAG(struct http_gunzip_conf, enabled), "off",
     "Decompress gzipped responses for clients that do not accept gzip, and for subrequests."},
    {"gunzip_max_size", IN_HTTP_ANY, CONF_SIZE(struct http_gunzip_conf, max_size), "1024m",
     "Abort a response that decompresses to more than this; 0 for no limit."},
    {0},
};

const struct module http_gunzip_module = {
    .name = "http_gunzip",
    .directives = directives,
    .inert_directives = (const char *const[]){"gunzip_buffers", NULL},
    .conf_size = sizeof(struct http_gunzip_conf),
    .http = &(const struct http_hooks){.filter = filter},
};
