/* Answers with a transparent image of one pixel. */
#include "http/core.h"
#include "http/output.h"

/* The date that caches already hold for this image from nginx. */
#define MODIFIED 23349600

static int send_gif(struct http_request *r)
{
    static const struct str gif = STR_INIT("GIF89a"
                                           "\x01\x00\x01\x00\x80\x01\x00"             /* 1 by 1, with a palette */
                                           "\x00\x00\x00\xff\xff\xff"                 /* of black and white */
                                           "\x21\xf9\x04\x01\x00\x00\x01\x00"         /* white is transparent */
                                           "\x2c\x00\x00\x00\x00\x01\x00\x01\x00\x00" /* one frame */
                                           "\x02\x02\x4c\x01\x00"                     /* of one white pixel */
                                           "\x3b");
    if (!(r->in.method & (METHOD_GET | METHOD_HEAD)))
        return 405;
    http_set_last_modified(r, MODIFIED);
    return http_reply(r, 200, STR("image/gif"), gif);
}

static bool set_empty_gif(struct conf *cf, void *field)
{
    http_set_handler(cf, send_gif, false);
    return true;
}

static const struct directive directives[] = {
    {"empty_gif", IN_LOCATION, CONF_ACTION(set_empty_gif, 0, 0, "", 0), NULL,
     "Answer with a transparent image of one pixel."},
    {0},
};

const struct module http_empty_gif_module = {.name = "http_empty_gif", .directives = directives};
