/* TLS towards backends, as loaded and as evaluated for one connection. */
#pragma once

#include "event/tls/material.h"

/* What a scope's `*_ssl_*` settings come to. */
struct tls_backend {
    SSL_CTX *ctx;
    struct tls_digest digest; /* of all that decides whom a connection reaches, and as whom */
    bool has_variable_credential;
};

struct tls_plan {
    const struct proxy_ssl_conf *conf;
    struct cycle *cycle;
    const char *prefix; /* of the directives */
    struct str name;    /* NUL-terminated; without port or brackets */
    bool sends_name;
    struct str alpn;
    struct tls_credential credential; /* one from variables, or zeroed */
};

/* At load time, for weir's own connections: a plan with the scope's `proxy_ssl_*` settings, but with this name and
 * these files, which may be empty. Returns NULL after conf_error(). */
const struct tls_plan *tls_plan_load(struct conf *cf, const struct scope *scope, struct str name,
                                     struct tls_source certificate, struct tls_source key);

/* In connect.c. */
void tls_connect_prepare(SSL_CTX *ctx, const struct proxy_ssl_conf *conf);
void tls_connect_loop_end(void);
