/* The gzip encoder: zlib for streams, and libdeflate, which is much faster, for whole bodies. */
#include "config.h"
#include "http/modules/compress/encoder.h"

#define ZLIB_CONST
#include <zlib.h>

#if WEIR_HAVE_LIBDEFLATE
#include <libdeflate.h>
#endif

#define GZIP_WRAPPER 16
#define LEAST_WINDOW_BITS 11
#define HIGHEST_LEVEL 9

MODULE_CONF(http_gzip, struct encoder_conf)

struct codec {
    z_stream stream;
    int level, bits;
};

/* A finished stream is kept for the next response, one for each size of window. A small window comes with a
 * small hash table, which is quick to clear. */
static _Thread_local struct codec *spares[MAX_WBITS + 1];

static void destroy_codec(struct codec *codec)
{
    if (codec)
        deflateEnd(&codec->stream);
    free(codec);
}

static struct codec *open_codec(const struct encoder_conf *conf, int64_t length)
{
    int bits = compress_window_bits(length, LEAST_WINDOW_BITS, MAX_WBITS);
    struct codec *codec = spares[bits];
    spares[bits] = NULL;
    if (codec && codec->level == conf->level && deflateReset(&codec->stream) == Z_OK)
        return codec;
    destroy_codec(codec);

    codec = NEW(struct codec);
    codec->level = (int)conf->level;
    codec->bits = bits;
    if (deflateInit2(&codec->stream, codec->level, Z_DEFLATED, bits + GZIP_WRAPPER, bits - 7, Z_DEFAULT_STRATEGY) ==
        Z_OK)
        return codec;
    free(codec);
    return NULL;
}

static void close_codec(struct codec *codec)
{
    destroy_codec(spares[codec->bits]);
    spares[codec->bits] = codec;
}

static enum codec_result step(struct codec *codec, struct codec_io *io, enum codec_mode mode)
{
    static const int flushes[] = {
        [CODEC_CONTINUE] = Z_NO_FLUSH, [CODEC_FLUSH] = Z_SYNC_FLUSH, [CODEC_FINISH] = Z_FINISH};
    z_stream *stream = &codec->stream;
    stream->next_in = (const Bytef *)io->in.ptr;
    stream->avail_in = (uInt)io->in.len;
    stream->next_out = (Bytef *)io->out;
    stream->avail_out = (uInt)io->room;
    int result = deflate(stream, flushes[mode]);
    io->in = str_drop(io->in, io->in.len - stream->avail_in);
    io->room = stream->avail_out;

    if (result == Z_STREAM_ERROR)
        return CODEC_FAILED;
    return result == Z_STREAM_END || io->room ? CODEC_DONE : CODEC_NEEDS_ROOM;
}

#if WEIR_HAVE_LIBDEFLATE
static _Thread_local struct libdeflate_compressor *compressors[HIGHEST_LEVEL + 1];

static bool encode_whole(const struct encoder_conf *conf, struct str body, struct chain *out)
{
    struct libdeflate_compressor **compressor = &compressors[conf->level];
    if (!*compressor)
        *compressor = libdeflate_alloc_compressor((int)conf->level);
    if (!*compressor)
        return false;

    size_t room = libdeflate_gzip_compress_bound(*compressor, body.len);
    char *bytes = memory_raw(room);
    size_t len = libdeflate_gzip_compress(*compressor, body.ptr, body.len, bytes, room);
    chain_copy(out, str_of(bytes, len));
    free(bytes);
    return len > 0;
}
#endif

static void end_loop(void)
{
    for (size_t i = 0; i < COUNT_OF(spares); i++) {
        destroy_codec(spares[i]);
        spares[i] = NULL;
    }
#if WEIR_HAVE_LIBDEFLATE
    for (size_t i = 0; i < COUNT_OF(compressors); i++) {
        libdeflate_free_compressor(compressors[i]);
        compressors[i] = NULL;
    }
#endif
}

static const struct encoder encoder = {
    .coding = CODING_GZIP,
    .conf = http_gzip_conf,
    .open = open_codec,
    .step = step,
    .close = close_codec,
#if WEIR_HAVE_LIBDEFLATE
    .encode_whole = encode_whole,
#endif
};

static void finish_scope(struct conf *cf)
{
    compress_offer(cf, &encoder);
}

static const struct directive directives[] = {
    ENCODER_DIRECTIVES("gzip", 1, HIGHEST_LEVEL, "1"),
    {0},
};

static const char *const inert_directives[] = {"gzip_buffers",   "gzip_window",       "gzip_hash",
                                               "gzip_no_buffer", "postpone_gzipping", NULL};

const struct module http_gzip_module = {
    .name = "http_gzip",
    .directives = directives,
    .inert_directives = inert_directives,
    .conf_size = sizeof(struct encoder_conf),
    .finish_scope = finish_scope,
    .loop_end = end_loop,
};
