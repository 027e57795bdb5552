/* Answers a request with the file that its URI names. */
#include "http/core.h"
#include "http/open_file.h"

#include <errno.h>

static int serve_file(struct http_request *r)
{
    if (!(r->in.method & (METHOD_GET | METHOD_HEAD | METHOD_POST)))
        return 405;
    if (str_ends(r->uri, STR("/")))
        return STEP_NEXT;
    struct str path = http_map_path(r, NULL);
    if (!path.ptr)
        return (int)http_unmapped_status(r);
    struct open_file *file = http_open_file(r, path);
    if (!file)
        return (int)http_file_failed(r, errno, "open()", path);
    if (file->kind == FILE_DIRECTORY)
        return (int)http_redirect_to_slash(r);
    if (file->kind == FILE_SPECIAL) {
        log_error(&r->ctx.log, LEVEL_CRIT, 0, "\"%s\" is not a regular file", path.ptr);
        return 404;
    }
    return r->in.method == METHOD_POST ? 405 : http_send_file(r, file);
}

const struct module http_static_module = {
    .name = "http_static",
    .always = true,
    .http = &(const struct http_hooks){.phases[PHASE_CONTENT] = serve_file},
};
