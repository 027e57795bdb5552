/* Reads the one line of an HTTP/0.9 request, as QUIC's interoperability tests send it. */
#include "http/h3/session.h"

static unsigned take_line(struct http_request *r, struct str line)
{
    r->line = pool_str(r->ctx.pool, str_cut(&line, '\r'));
    r->in.method = METHOD_GET;
    r->in.method_name = STR("GET");
    r->body->ended = true;
    struct str target = r->line;
    if (!str_skip(&target, "GET ") || !str_starts(target, STR("/")))
        return http_refuse(r, 400, "client sent invalid request");
    struct str name = tls_client_server_name(r->ctx.client);
    unsigned status = name.len ? http_request_authority(r, pool_str(r->ctx.pool, name)) : 0;
    return status ? status : http_request_target(r, target);
}

void h3_hq_read(struct h3_stream *stream, struct str data, bool last)
{
    struct http_request *r = stream->r;
    quic_stream_credit(&stream->quic, data.len);
    if (stream->stage != STAGE_HEAD)
        return;
    r->ctx.bytes_received += data.len;
    stream->collected.pool = r->ctx.pool;
    text_add(&stream->collected, str_cut(&data, '\n'));
    bool is_too_long = stream->collected.len > http_settings(r)->large_client_header_buffers.size;
    if (!data.ptr && !last && !is_too_long)
        return;
    stream->stage = STAGE_OVER;
    h3_request_start(stream, is_too_long ? http_refuse(r, 414, "client sent too long URI")
                                         : take_line(r, text_str(&stream->collected)));
}
