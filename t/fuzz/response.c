/* What an HTTP/1 backend sends: heads, chunked bodies, redirects, cookies, X-Accel-* and compressed bodies. */
#include "lib/rig.h"

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
    struct str input = str_of((const char *)data, size);
    size_t step = rig_take_step(&input);

    rig_start(
        "http { access_log off; server { listen unix:front; root .; location /file { }"
        "  location / { proxy_pass http://unix:back; early_hints 1; proxy_pass_trailers on; proxy_force_ranges on;"
        "    proxy_redirect ~^a(.*) /$1; proxy_cookie_domain a b; proxy_cookie_path /a /; proxy_cookie_flags a secure;"
        "    proxy_intercept_errors on; error_page 404 /file; gunzip on; charset utf-8; expires modified 1h;"
        "    add_header X $upstream_cookie_a$upstream_http_a; } } }");
    rig_talk(STR("GET / HTTP/1.1\r\nHost: a\r\nRange: bytes=1-3\r\nUpgrade: a\r\nConnection: close\r\n\r\n"), input,
             step);
    return 0;
}
