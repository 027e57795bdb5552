/* The Brotli encoder. The library cannot reset its state, so each response has a new one. */
#include "http/modules/compress/encoder.h"

#include <brotli/encode.h>

MODULE_CONF(http_brotli, struct encoder_conf)

struct codec {
    BrotliEncoderState *state;
};

static struct codec *open_codec(const struct encoder_conf *conf, int64_t length)
{
    BrotliEncoderState *state = BrotliEncoderCreateInstance(NULL, NULL, NULL);
    if (!state)
        return NULL;
    int most = compress_window_bits((int64_t)conf->window, BROTLI_MIN_WINDOW_BITS, BROTLI_MAX_WINDOW_BITS);
    int bits = compress_window_bits(length, BROTLI_MIN_WINDOW_BITS, most);
    BrotliEncoderSetParameter(state, BROTLI_PARAM_QUALITY, (uint32_t)conf->level);
    BrotliEncoderSetParameter(state, BROTLI_PARAM_LGWIN, (uint32_t)bits);

    struct codec *codec = NEW(struct codec);
    codec->state = state;
    return codec;
}

static void close_codec(struct codec *codec)
{
    BrotliEncoderDestroyInstance(codec->state);
    free(codec);
}

static enum codec_result step(struct codec *codec, struct codec_io *io, enum codec_mode mode)
{
    static const BrotliEncoderOperation operations[] = {[CODEC_CONTINUE] = BROTLI_OPERATION_PROCESS,
                                                        [CODEC_FLUSH] = BROTLI_OPERATION_FLUSH,
                                                        [CODEC_FINISH] = BROTLI_OPERATION_FINISH};
    const uint8_t *in = (const uint8_t *)io->in.ptr;
    uint8_t *out = (uint8_t *)io->out;
    if (!BrotliEncoderCompressStream(codec->state, operations[mode], &io->in.len, &in, &io->room, &out, NULL))
        return CODEC_FAILED;
    io->in.ptr = (const char *)in;

    if (mode == CODEC_FINISH)
        return BrotliEncoderIsFinished(codec->state) ? CODEC_DONE : CODEC_NEEDS_ROOM;
    return io->in.len || BrotliEncoderHasMoreOutput(codec->state) ? CODEC_NEEDS_ROOM : CODEC_DONE;
}

static void finish_scope(struct conf *cf)
{
    static const struct encoder encoder = {CODING_BROTLI, http_brotli_conf, open_codec, step, close_codec};
    compress_offer(cf, &encoder);
}

static const struct directive directives[] = {
    ENCODER_DIRECTIVES("brotli", BROTLI_MIN_QUALITY, BROTLI_MAX_QUALITY, "6"),
    {"brotli_window", IN_HTTP_ANY, CONF_SIZE(struct encoder_conf, window), "512k",
     "How far back Brotli looks for repeats; rounded up to a power of two from 1k to 16m."},
    {0},
};

const struct module http_brotli_module = {
    .name = "http_brotli",
    .directives = directives,
    .inert_directives = (const char *const[]){"brotli_buffers", NULL},
    .conf_size = sizeof(struct encoder_conf),
    .finish_scope = finish_scope,
};
