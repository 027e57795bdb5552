/* FastCGI's settings and its codec. */
#pragma once

#include "http/proxy/backend.h"

struct fastcgi_conf {
    struct str index;
    const struct regex *split_path_info;
    str_array catch_stderr;
    bool keep_conn;
    const struct pass *pass;
};

MODULE_CONF(http_fastcgi, struct fastcgi_conf)

extern const struct backend_codec fastcgi_codec;
