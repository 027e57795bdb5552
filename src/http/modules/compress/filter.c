/* The compression filter: picks an encoder for a response, and feeds it the body. */
#include "http/modules/compress/encoder.h"
#include "http/output.h"

/* libdeflate leaves a shorter body uncompressed, which comes out longer than what zlib makes of it. */
#define LEAST_WHOLE_BODY 64
/* Input is gathered up to this much while more is waiting, so that most bodies are compressed in one call. */
#define GATHER_LIMIT ((size_t)1024 * 1024)
#define LEAST_ROOM 1024

extern const struct module http_compress_module;
extern unsigned http_compress_slot;

struct encoders {
    const struct encoder *by_coding[CODING_COUNT];
};

struct compression {
    struct http_stage stage;
    struct http_hook end;
    const struct encoder *encoder;
    const struct encoder_conf *conf;
    struct codec *codec;
    struct chain gathered;
    int64_t expected;
    uint64_t bytes_in, bytes_out;
    bool needs_flush, finished;
};

int compress_window_bits(int64_t length, int least, int most)
{
    int bits = most;
    while (length != LENGTH_UNKNOWN && bits > least && length <= (int64_t)1 << (bits - 1))
        bits--;
    return bits;
}

static bool feed(struct compression *c, struct str bytes, enum codec_mode mode, struct chain *out)
{
    struct codec_io io = {.in = bytes};
    enum codec_result result;
    do {
        io.out = chain_reserve(out, LEAST_ROOM, &io.room);
        size_t room = io.room;
        result = c->encoder->step(c->codec, &io, mode);
        chain_commit(out, room - io.room);
    } while (result == CODEC_NEEDS_ROOM);
    return result == CODEC_DONE;
}

static bool encode_piece(struct compression *c, enum codec_mode mode, struct chain *out)
{
    if (!c->codec)
        c->codec = c->encoder->open(c->conf, mode == CODEC_FINISH ? (int64_t)c->gathered.len : c->expected);
    if (!c->codec)
        return false;
    if (!c->gathered.len)
        return feed(c, STR(""), mode, out);
    CHAIN_FOR(span, &c->gathered) {
        if (!feed(c, str_of(span->ptr, span->len), span->next ? CODEC_CONTINUE : mode, out))
            return false;
    }
    return true;
}

static bool encode_whole(struct compression *c, struct chain *out)
{
    const struct span *first = c->gathered.first;
    if (!first->next)
        return c->encoder->encode_whole(c->conf, str_of(first->ptr, first->len), out);

    size_t len = c->gathered.len;
    char *body = memory_raw(len);
    bool ok = chain_read(&c->gathered, body, len) && c->encoder->encode_whole(c->conf, str_of(body, len), out);
    free(body);
    return ok;
}

static void release(struct compression *c)
{
    if (c->codec)
        c->encoder->close(c->codec);
    c->codec = NULL;
    chain_clear(&c->gathered);
}

static void release_at_end(struct http_hook *hook)
{
    release(CONTAINER_OF(hook, struct compression, end));
}

static bool keeps_gathering(const struct compression *c)
{
    return !c->codec && c->gathered.len < GATHER_LIMIT && c->expected <= (int64_t)GATHER_LIMIT;
}

static bool run_compression(struct http_stage *stage, struct chain *in, bool last, struct chain *out)
{
    struct compression *c = CONTAINER_OF(stage, struct compression, stage);
    c->bytes_in += in->len;
    c->needs_flush |= in->len > 0;
    chain_move_all(&c->gathered, in);

    enum codec_mode mode = stage->more_waiting ? CODEC_CONTINUE : CODEC_FLUSH;
    if (last)
        mode = CODEC_FINISH;
    else if (mode == CODEC_FLUSH ? !c->needs_flush : keeps_gathering(c))
        return true;

    size_t before = out->len;
    bool is_whole = last && !c->codec && c->gathered.len >= LEAST_WHOLE_BODY && c->encoder->encode_whole;
    if (!(is_whole ? encode_whole(c, out) : encode_piece(c, mode, out))) {
        log_error(&stage->request->ctx.log, LEVEL_ERROR, 0, "%s compression failed",
                  coding_name(c->encoder->coding).ptr);
        return false;
    }
    chain_clear(&c->gathered);
    c->bytes_out += out->len - before;
    c->needs_flush = mode == CODEC_CONTINUE;
    c->finished = last;
    if (last)
        release(c);
    return true;
}

static unsigned suitable_codings(const struct http_request *r, const struct encoders *encoders)
{
    unsigned codings = 0;
    int64_t length = r->out.content_length;
    for (enum coding coding = 0; coding < CODING_COUNT; coding++) {
        const struct encoder *encoder = encoders->by_coding[coding];
        const struct encoder_conf *conf = encoder ? encoder->conf(r->ctx.scope) : NULL;
        if (conf && conf->enabled && (length == LENGTH_UNKNOWN || (size_t)length >= conf->min_length) &&
            http_types_match(&conf->types, r))
            codings |= CODING_BIT(coding);
    }
    return codings;
}

static void add_compression(struct http_request *r, const struct encoder *encoder)
{
    struct compression *c = context_add_data(&r->ctx, &http_compress_module, sizeof(*c));
    c->stage.run = run_compression;
    c->end.run = release_at_end;
    c->encoder = encoder;
    c->conf = encoder->conf(r->ctx.scope);
    c->expected = r->out.content_length;
    http_on_end(r, &c->end);
    http_add_stage(r, &c->stage);
}

static int filter(struct http_request *r)
{
    unsigned status = r->out.status;
    if ((status != 200 && status != 403 && status != 404) || r != r->main || r->is_tunnel ||
        fields_get(&r->out.fields, FIELD_CONTENT_ENCODING).len)
        return 0;

    const struct encoders *encoders = r->ctx.cycle->shared[http_compress_slot];
    unsigned offered = encoders ? suitable_codings(r, encoders) : 0;
    if (!offered)
        return 0;
    coding_add_vary(r);
    enum coding coding = coding_choose(r, offered);
    if (coding == CODING_COUNT)
        return 0;

    if (!r->header_only)
        add_compression(r, encoders->by_coding[coding]);
    fields_set(&r->out.fields, r->ctx.pool, FIELD_CONTENT_ENCODING, coding_name(coding));
    http_body_will_change(r, true);
    return 0;
}

void compress_offer(struct conf *cf, const struct encoder *encoder)
{
    if (!encoder->conf(cf->scope)->enabled)
        return;
    struct encoders *encoders = cycle_shared(cf->cycle, http_compress_slot, sizeof(*encoders));
    encoders->by_coding[encoder->coding] = encoder;
    conf_use_module(cf, http_compress_slot);
}

static struct str get_ratio(struct context *ctx, const struct variable *variable)
{
    const struct compression *c = context_data(ctx, &http_compress_module);
    if (!c || !c->finished || c->encoder->coding != variable->arg)
        return STR_NULL;
    return pool_printf(ctx->pool, "%.2f", (double)c->bytes_in / (double)c->bytes_out);
}

static const struct variable variables[] = {
    {"gzip_ratio", VAR_HTTP, get_ratio, CODING_GZIP, "The body's size before gzip, divided by its size after."},
    {"brotli_ratio", VAR_HTTP, get_ratio, CODING_BROTLI, "The same for Brotli."},
    {"zstd_ratio", VAR_HTTP, get_ratio, CODING_ZSTD, "The same for zstd."},
    {0},
};

const struct module http_compress_module = {
    .name = "http_compress",
    .variables = variables,
    .http = &(const struct http_hooks){.filter = filter},
};
