/* What the compression filter needs of gzip, Brotli and zstd. A codec belongs to one loop. */
#pragma once

#include "http/core.h"
#include "http/modules/compress/negotiate.h"

struct encoder_conf {
    bool enabled;
    int64_t level;
    size_t min_length;
    size_t window; /* Brotli's */
    struct http_types types;
};

enum codec_mode { CODEC_CONTINUE, CODEC_FLUSH, CODEC_FINISH };
enum codec_result { CODEC_DONE, CODEC_NEEDS_ROOM, CODEC_FAILED };

struct codec_io {
    struct str in; /* left as what was not taken */
    char *out;
    size_t room; /* left as what was not filled */
};

/* Each encoder's own state for one response. */
struct codec;

struct encoder {
    enum coding coding;
    const struct encoder_conf *(*conf)(const struct scope *scope);
    /* `length` is the expected input, or LENGTH_UNKNOWN. Returns NULL if memory is short. */
    struct codec *(*open)(const struct encoder_conf *conf, int64_t length);
    /* CODEC_DONE: it took all the input and did what `mode` says. */
    enum codec_result (*step)(struct codec *codec, struct codec_io *io, enum codec_mode mode);
    void (*close)(struct codec *codec);
    /* Optional: a faster way for a body that is all here. */
    bool (*encode_whole)(const struct encoder_conf *conf, struct str body, struct chain *out);
};

/* From a finish_scope hook: has the filter consider the encoder, if it is on in this scope. */
void compress_offer(struct conf *cf, const struct encoder *encoder);

/* The smallest number of bits from `least` to `most` whose window holds `length` bytes. */
int compress_window_bits(int64_t length, int least, int most);

/* The rows that every encoder has, for a module whose settings are a struct encoder_conf. */
/* clang-format off */
#define ENCODER_DIRECTIVES(name, lowest, highest, usual) \
    {name, IN_HTTP_ANY | IN_LOCATION_IF, CONF_FLAG(struct encoder_conf, enabled), "off", \
     "Compress responses for clients that accept " name "."}, \
    {name "_comp_level", IN_HTTP_ANY, CONF_RANGE(struct encoder_conf, level, lowest, highest), usual, \
     "Trade CPU time for smaller responses."}, \
    {name "_min_length", IN_HTTP_ANY, CONF_SIZE(struct encoder_conf, min_length), "20", \
     "Leave responses with a smaller Content-Length as they are."}, \
    {name "_types", IN_HTTP_ANY, CONF_TYPES(struct encoder_conf, types), "text/html", \
     "The media types to compress, besides text/html; \"*\" for all."}
/* clang-format on */
