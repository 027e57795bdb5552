/* gzip_static, brotli_static and zstd_static: answers with a file that was compressed beforehand. */
#include "http/core.h"
#include "http/modules/compress/negotiate.h"
#include "http/open_file.h"

#include <errno.h>

enum static_mode { STATIC_OFF, STATIC_ON, STATIC_ALWAYS };

struct http_gzip_static_conf {
    unsigned modes[CODING_COUNT]; /* enum static_mode */
};

MODULE_CONF(http_gzip_static, struct http_gzip_static_conf)

static unsigned codings_in(const struct http_request *r, enum static_mode mode)
{
    unsigned codings = 0;
    for (enum coding coding = 0; coding < CODING_COUNT; coding++) {
        if (http_gzip_static_conf(r->ctx.scope)->modes[coding] == mode)
            codings |= CODING_BIT(coding);
    }
    return codings;
}

static struct open_file *open_variant(struct http_request *r, struct str path, enum coding coding)
{
    static const struct str extensions[] = {
        [CODING_BROTLI] = STR_INIT(".br"), [CODING_ZSTD] = STR_INIT(".zst"), [CODING_GZIP] = STR_INIT(".gz")};
    path = pool_join(r->ctx.pool, path, extensions[coding]);
    struct open_file *file = http_open_file(r, path);
    if (!file && !file_error_is_absence(errno))
        http_file_failed(r, errno, "open()", path);
    return file && file->kind == FILE_REGULAR ? file : NULL;
}

/* Tries the codings that the client accepts, the best first, and then those that it gets regardless. */
static enum coding next_choice(struct http_request *r, unsigned untried, unsigned always)
{
    enum coding coding = coding_choose(r, untried);
    if (coding != CODING_COUNT)
        return coding;
    while (coding > 0) {
        coding--;
        if (untried & always & CODING_BIT(coding))
            return coding;
    }
    return CODING_COUNT;
}

/* The plain file varies too, if another client would get a compressed one. */
static void vary_if_any_exists(struct http_request *r, struct str path, unsigned codings)
{
    for (enum coding coding = 0; coding < CODING_COUNT && coding_wants_vary(r); coding++) {
        if (codings & CODING_BIT(coding) && open_variant(r, path, coding)) {
            coding_add_vary(r);
            return;
        }
    }
}

static int serve_compressed(struct http_request *r)
{
    unsigned always = codings_in(r, STATIC_ALWAYS), offered = always | codings_in(r, STATIC_ON);
    if (!offered || !(r->in.method & (METHOD_GET | METHOD_HEAD)) || str_ends(r->uri, STR("/")))
        return STEP_NEXT;
    struct str path = http_map_path(r, NULL);
    if (!path.ptr)
        return (int)http_unmapped_status(r);

    unsigned untried = offered;
    for (enum coding coding; (coding = next_choice(r, untried, always)) != CODING_COUNT;) {
        untried &= ~CODING_BIT(coding);
        struct open_file *file = open_variant(r, path, coding);
        if (!file)
            continue;
        if (offered != (always & CODING_BIT(coding)))
            coding_add_vary(r);
        fields_set(&r->out.fields, r->ctx.pool, FIELD_CONTENT_ENCODING, coding_name(coding));
        return http_send_file(r, file);
    }
    vary_if_any_exists(r, path, untried);
    return STEP_NEXT;
}

static const struct conf_name modes[] = {{"off", STATIC_OFF}, {"on", STATIC_ON}, {"always", STATIC_ALWAYS}, {0}};

#define MODE_OF(coding) CONF_ENUM(struct http_gzip_static_conf, modes[coding], modes)

static const struct directive directives[] = {
    {"gzip_static", IN_HTTP_ANY, MODE_OF(CODING_GZIP), "off",
     "Send FILE.gz, where it exists, to clients that accept gzip; with \"always\", to every client."},
    {"brotli_static", IN_HTTP_ANY, MODE_OF(CODING_BROTLI), "off", "The same for FILE.br."},
    {"zstd_static", IN_HTTP_ANY, MODE_OF(CODING_ZSTD), "off", "The same for FILE.zst."},
    {0},
};

const struct module http_gzip_static_module = {
    .name = "http_gzip_static",
    .directives = directives,
    .conf_size = sizeof(struct http_gzip_static_conf),
    .http = &(const struct http_hooks){.phases[PHASE_CONTENT] = serve_compressed},
};
