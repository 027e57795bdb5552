/* Runs an exchange on a stream to an HTTP/2 backend, and checks the response. */
#include "http/h2/backend.h"

#include "http/transport.h"

enum { MOST_PROMISES = 100 };

#define REJECT(e, ...) exchange_fail((e)->x, FAILURE_INVALID_HEADER, 0, __VA_ARGS__)

struct h2_stream *h2_exchange_on_block(struct h2_session *session, struct h2_stream *stream, const nghttp2_frame *frame)
{
    /* A promise is only a hint: the resource is asked for like any other, under the location that it falls in. */
    if (frame->hd.type == NGHTTP2_PUSH_PROMISE)
        nghttp2_submit_rst_stream(session->lib, NGHTTP2_FLAG_NONE, frame->push_promise.promised_stream_id,
                                  NGHTTP2_CANCEL);
    if (!stream)
        return NULL;
    struct h2_exchange *e = h2_exchange_of(stream);
    e->block_size = 0;
    e->has_status = false;
    e->promised_path = STR_NULL;
    return stream;
}

static void take_status(struct h2_exchange *e, struct str name, struct str value)
{
    int64_t status = value.len == 3 ? str_to_number(value) : -1;
    if (!str_eq(name, STR(":status")) || e->has_head) {
        REJECT(e, "upstream sent invalid header \"%.*s: %.*s\"", STR_ARG(name), STR_ARG(value));
    } else if (e->has_status) {
        REJECT(e, "upstream sent duplicate :status header");
    } else if (status < 100 || status == 101) {
        REJECT(e, "upstream sent invalid :status \"%.*s\"", STR_ARG(value));
    } else {
        e->has_status = true;
        e->x->response.status = (unsigned)status;
    }
}

static void take_field(struct h2_exchange *e, struct str name, struct str value)
{
    struct exchange *x = e->x;
    if (!pseudo_name_is_valid(name) || !field_name_is_valid(name) || !pseudo_value_is_valid(value)) {
        REJECT(e, "upstream sent invalid header: \"%.*s: %.*s\"", STR_ARG(name), STR_ARG(value));
    } else if (!e->has_status && !e->has_head) {
        REJECT(e, "upstream sent no :status header");
    } else {
        enum field_id id = field_id_of(name);
        if (!(FIELD_BIT(id) & FIELDS_HOP_BY_HOP))
            exchange_field(
                x, e->has_head ? &x->trailers : &x->response.fields,
                (struct field){pool_str(e->stream.pool, name), pool_str(e->stream.pool, str_trim(value)), id});
    }
}

static bool relays_pushes(const struct h2_exchange *e)
{
    const struct http_request *r = http_request_of(e->x->ctx);
    return r == r->main && !r->ended && !r->client_gone && !r->is_background && r->transport && r->transport->push;
}

void h2_exchange_on_field(struct h2_stream *stream, const nghttp2_frame *frame, struct str name, struct str value)
{
    struct h2_exchange *e = h2_exchange_of(stream);
    e->block_size += name.len + value.len;
    if (e->block_size > e->x->max_head_size) {
        exchange_too_big(e->x);
    } else if (frame->hd.type == NGHTTP2_PUSH_PROMISE) {
        if (str_eq(name, STR(":path")) && e->promises++ < MOST_PROMISES)
            e->promised_path = pool_str(stream->pool, value);
    } else if (name.len && name.ptr[0] == ':') {
        take_status(e, name, value);
    } else {
        take_field(e, name, value);
    }
}

static void deliver_held_body(struct defer *defer)
{
    struct h2_exchange *e = CONTAINER_OF(defer, struct h2_exchange, deliver);
    bool last = false;
    while (!e->x->closed && !e->paused && !last && (e->in.len || e->complete)) {
        struct chain part = {0};
        chain_move(&part, &e->in, H2_FRAME_SIZE);
        h2_stream_consume(&e->stream, part.len);
        last = e->complete && !e->in.len;
        exchange_body(e->x, &part, last);
    }
}

void h2_exchange_on_bytes(struct h2_stream *stream, struct str bytes)
{
    struct h2_exchange *e = h2_exchange_of(stream);
    e->x->bytes_received += bytes.len;
    if (!e->has_head) {
        REJECT(e, "upstream sent unexpected http2 frame: %d", NGHTTP2_DATA);
        return;
    }
    if (e->expected != LENGTH_UNKNOWN) {
        if (bytes.len > (uint64_t)e->expected) {
            REJECT(e, "upstream sent response body larger than indicated content length");
            return;
        }
        e->expected -= (int64_t)bytes.len;
    }
    /* The last bytes wait for the rest of this input, which may show that the length was false. */
    if (e->paused || e->in.len || !e->expected) {
        chain_copy(&e->in, bytes);
        if (!e->expected)
            loop_defer(&e->deliver);

        exchange_progress(e->x);
    } else {
        h2_stream_consume(stream, bytes.len);
        exchange_bytes(e->x, bytes, false);
    }
}

/* The response is whole, whatever becomes of the stream and its connection. */
static bool complete(struct h2_exchange *e)
{
    if (e->expected > 0) {
        exchange_fail(e->x, e->has_head ? FAILURE_ERROR : FAILURE_INVALID_HEADER, 0,
                      "upstream prematurely closed stream");
        return false;
    }
    e->complete = true;
    if (!e->stream.end_sent)
        h2_stream_reset(&e->stream, NGHTTP2_NO_ERROR);
    h2_backend_leave(e);
    return true;
}

static void take_head(struct h2_exchange *e, bool last)
{
    struct exchange *x = e->x;
    unsigned status = x->response.status;
    if (!e->has_status) {
        REJECT(e, "upstream sent no :status header");
    } else if (status < 200 && last) {
        REJECT(e, "upstream prematurely closed stream");
    } else if (status < 200) {
        exchange_head(x, false);
    } else {
        if (e->is_upgrade && status / 100 == 2)
            h2_exchange_accept_upgrade(e);
        bool is_bodiless = x->request->method == METHOD_HEAD || x->response.status == 204 || status == 304;
        e->expected = is_bodiless ? 0 : x->response.content_length;
        if (last && !complete(e))
            return;
        e->has_head = true;
        exchange_head(x, last || is_bodiless);
    }
}

void h2_exchange_on_received(struct h2_exchange *e, const nghttp2_frame *frame)
{
    uint8_t type = frame->hd.type;
    bool last = e->stream.peer_ended;
    e->x->bytes_received += H2_FRAME_HEAD_SIZE + (type == NGHTTP2_DATA ? frame->data.padlen : frame->hd.length);
    if (type == NGHTTP2_PUSH_PROMISE) {
        struct http_request *r = http_request_of(e->x->ctx);
        if (e->promised_path.ptr && relays_pushes(e))
            r->transport->push(r, e->promised_path);
    } else if (type == NGHTTP2_HEADERS && !e->has_head) {
        take_head(e, last);
    } else if (type == NGHTTP2_HEADERS && !last) {
        REJECT(e, "upstream sent trailer without end stream flag");
    } else if (type == NGHTTP2_DATA && !e->has_head) {
        REJECT(e, "upstream sent unexpected http2 frame: %d", type);
    } else if (type <= NGHTTP2_HEADERS && last && complete(e)) {
        deliver_held_body(&e->deliver);
    }
}

void h2_exchange_on_closed(struct h2_stream *stream, uint32_t code)
{
    struct h2_exchange *e = h2_exchange_of(stream);
    h2_backend_leave(e);
    if (e->has_head)
        exchange_fail(e->x, FAILURE_ERROR, 0, "upstream prematurely closed stream with error %u", code);
    else
        exchange_fail(e->x, code == NGHTTP2_REFUSED_STREAM ? FAILURE_REFUSED : FAILURE_INVALID_HEADER, 0,
                      "upstream rejected request with error %u", code);
}

static void open_exchange(struct exchange *x)
{
    struct h2_exchange *e = POOL_NEW(x->ctx->pool, struct h2_exchange);
    e->x = x;
    e->deliver.run = deliver_held_body;
    x->state = e;
    h2_backend_join(e);
}

static void send_body(struct exchange *x, struct chain *body, bool last)
{
    struct h2_exchange *e = x->state;
    h2_stream_send_body(&e->stream, body, last, x->request_trailers);
}

static size_t backlog(const struct exchange *x)
{
    const struct h2_exchange *e = x->state;
    return e->stream.out.len;
}

static void pause_body(struct exchange *x, bool paused)
{
    struct h2_exchange *e = x->state;
    e->paused = paused;
    if (!paused && (e->complete || e->in.len))
        loop_defer(&e->deliver);
}

static void close_exchange(struct exchange *x)
{
    struct h2_exchange *e = x->state;
    if (!e->stream.end_sent || !e->stream.peer_ended)
        h2_stream_reset(&e->stream, NGHTTP2_CANCEL);
    h2_backend_leave(e);
    defer_cancel(&e->deliver);
    chain_clear(&e->in);
}

const struct backend_protocol h2_protocol = {
    .open = open_exchange,
    .send_body = send_body,
    .backlog = backlog,
    .pause = pause_body,
    .close = close_exchange,
};
