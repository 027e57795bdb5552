/* http2_trace: writes clients' heads and frames to a log. */
#include "http/h2/server.h"

#include "core/date.h"

#include <inttypes.h>

static void begin_line(struct text *text, const struct client *client, int32_t id)
{
    text_printf(text, "%.*s *%" PRIu64 " stream %d ", STR_ARG(date_now(DATE_ERROR_LOG)), client->number, id);
}

static void add_field(struct text *text, struct str name, struct str value)
{
    if (!value.ptr)
        return;
    text_escaped(text, name, ESCAPE_LINE);
    text_add(text, STR(": "));
    text_escaped(text, value, ESCAPE_LINE);
    text_char(text, '\n');
}

static struct text begin_block(const struct h2_request *request, const char *title)
{
    struct text text = TEXT_IN(request->r->ctx.pool);
    begin_line(&text, request->r->ctx.client, request->stream.id);
    text_printf(&text, "%s\n", title);
    return text;
}

static void end_block(const struct h2_request *request, struct text *text)
{
    text_char(text, '\n');
    logfile_write(http_v2_conf(request->r->ctx.server)->trace.file, text_str(text), 0);
}

void h2_trace_request(const struct h2_request *request)
{
    const struct pseudo_request *message = &request->message;
    struct text text = begin_block(request, "request");
    add_field(&text, STR(":method"), message->method);
    add_field(&text, STR(":protocol"), message->protocol);
    add_field(&text, STR(":scheme"), message->scheme);
    add_field(&text, STR(":authority"), message->authority);
    add_field(&text, STR(":path"), message->path);
    ARRAY_FOR(field, &request->r->in.fields)
        add_field(&text, field->name, field->value);
    end_block(request, &text);
}

void h2_trace_response(const struct h2_request *request, pseudo_fields fields)
{
    struct text text = begin_block(request, "response");
    ARRAY_FOR(field, &fields)
        add_field(&text, field->name, field->value);
    end_block(request, &text);
}

static void describe_frame(struct text *text, const nghttp2_frame *frame)
{
    if (frame->hd.type == NGHTTP2_RST_STREAM)
        text_printf(text, " error=%s", nghttp2_http2_strerror(frame->rst_stream.error_code));
    else if (frame->hd.type == NGHTTP2_GOAWAY)
        text_printf(text, " last=%d error=%s", frame->goaway.last_stream_id,
                    nghttp2_http2_strerror(frame->goaway.error_code));
    else if (frame->hd.type == NGHTTP2_WINDOW_UPDATE)
        text_printf(text, " increment=%d", frame->window_update.window_size_increment);
    else if (frame->hd.type == NGHTTP2_PUSH_PROMISE)
        text_printf(text, " promised=%d", frame->push_promise.promised_stream_id);
    for (size_t i = 0; frame->hd.type == NGHTTP2_SETTINGS && i < frame->settings.niv; i++)
        text_printf(text, " %d=%u", frame->settings.iv[i].settings_id, frame->settings.iv[i].value);
}

void h2_trace_frame(const struct h2_server *server, const nghttp2_frame *frame, bool sent)
{
    static const char *const names[] = {"DATA",         "HEADERS", "PRIORITY", "RST_STREAM",   "SETTINGS",
                                        "PUSH_PROMISE", "PING",    "GOAWAY",   "WINDOW_UPDATE"};
    char line[1024];
    struct text text = TEXT_ON(line, NULL);
    begin_line(&text, server->client, frame->hd.stream_id);
    text_printf(&text, "%s %s length=%zu flags=0x%02x", sent ? "sent" : "received",
                frame->hd.type < COUNT_OF(names) ? names[frame->hd.type] : "extension", frame->hd.length,
                frame->hd.flags);
    describe_frame(&text, frame);
    text_char(&text, '\n');
    logfile_write(server->trace.file, text_str(&text), 0);
}
