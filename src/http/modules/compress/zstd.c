/* The zstd encoder. */
#include "http/modules/compress/encoder.h"

#include <zstd.h>

#define LEAST_WINDOW_BITS 10
/* Every client handles a window of 8 MB (RFC 9659); 2 MB keeps the memory of a response in bounds. */
#define MOST_WINDOW_BITS 21
/* From this level on, zstd's own tables are larger than that window. It shrinks them only for a source whose size it
 * knows, so a stream at level 22 would take 640 MB. */
#define LARGE_TABLES_LEVEL 10

MODULE_CONF(http_zstd, struct encoder_conf)

struct codec {
    ZSTD_CCtx *context;
};

/* The last response's, kept for the next. */
static _Thread_local struct codec *spare;

static void drop_spare(void)
{
    if (spare)
        ZSTD_freeCCtx(spare->context);
    free(spare);
    spare = NULL;
}

static struct codec *open_codec(const struct encoder_conf *conf, int64_t length)
{
    struct codec *codec = spare ? spare : NEW(struct codec);
    spare = NULL;
    if (!codec->context)
        codec->context = ZSTD_createCCtx();
    if (!codec->context) {
        free(codec);
        return NULL;
    }
    ZSTD_CCtx_reset(codec->context, ZSTD_reset_session_and_parameters);
    ZSTD_CCtx_setParameter(codec->context, ZSTD_c_compressionLevel, (int)conf->level);
    int bits = compress_window_bits(length, LEAST_WINDOW_BITS, MOST_WINDOW_BITS);
    ZSTD_CCtx_setParameter(codec->context, ZSTD_c_windowLog, bits);
    if (conf->level >= LARGE_TABLES_LEVEL) {
        ZSTD_CCtx_setParameter(codec->context, ZSTD_c_hashLog, bits);
        ZSTD_CCtx_setParameter(codec->context, ZSTD_c_chainLog, bits);
    }
    return codec;
}

static void close_codec(struct codec *codec)
{
    drop_spare();
    spare = codec;
}

static enum codec_result step(struct codec *codec, struct codec_io *io, enum codec_mode mode)
{
    static const ZSTD_EndDirective endings[] = {
        [CODEC_CONTINUE] = ZSTD_e_continue, [CODEC_FLUSH] = ZSTD_e_flush, [CODEC_FINISH] = ZSTD_e_end};
    ZSTD_inBuffer in = {io->in.ptr, io->in.len, 0};
    ZSTD_outBuffer out = {io->out, io->room, 0};
    size_t unwritten = ZSTD_compressStream2(codec->context, &out, &in, endings[mode]);
    io->in = str_drop(io->in, in.pos);
    io->room -= out.pos;

    if (ZSTD_isError(unwritten))
        return CODEC_FAILED;
    return io->in.len || (unwritten && mode != CODEC_CONTINUE) ? CODEC_NEEDS_ROOM : CODEC_DONE;
}

static void finish_scope(struct conf *cf)
{
    static const struct encoder encoder = {CODING_ZSTD, http_zstd_conf, open_codec, step, close_codec};
    compress_offer(cf, &encoder);
}

static const struct directive directives[] = {
    ENCODER_DIRECTIVES("zstd", 1, 22, "1"),
    {0},
};

const struct module http_zstd_module = {
    .name = "http_zstd",
    .directives = directives,
    .inert_directives = (const char *const[]){"zstd_buffers", NULL},
    .conf_size = sizeof(struct encoder_conf),
    .finish_scope = finish_scope,
    .loop_end = drop_spare,
};
