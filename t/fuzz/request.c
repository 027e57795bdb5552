/* What a client sends: HTTP/1 heads and chunked bodies, URIs, ranges, conditionals, cookies, credentials and HTTP/2. */
#include "lib/rig.h"

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
    struct str input = str_of((const char *)data, size);
    size_t step = rig_take_step(&input);

    rig_start("http { log_format all escape=json '$request $host $cookie_a $arg_a $remote_user $http_a $request_body';"
              "  access_log /dev/null all; client_max_body_size 4k; client_body_buffer_size 1k;"
              "  set_real_ip_from unix:; real_ip_header X-Forwarded-For; real_ip_recursive on;"
              "  map $host $site { hostnames; *.a b; ~^(?<first>.)x $first; }"
              "  server { listen unix:front; server_name ~^(.+)\\.b$; http2 on; http2_upgrade on; root .;"
              "    gzip on; gzip_types *; gzip_min_length 1; gzip_proxied auth; userid on;"
              "    valid_referers none *.a ~b; add_header X $site$invalid_referer;"
              "    location / { try_files /file =404; }"
              "    location /r { rewrite ^/r(.*)x(.*)$ /p$2?a=$1 last; rewrite ^/r(.*)y $1 redirect; }"
              "    location /p { proxy_pass http://unix:back:/to/; proxy_set_header A $uri; }"
              "    location /u { proxy_pass http://unix:back; proxy_request_buffering off; }"
              "    location /s { secure_link $arg_a,$arg_b; secure_link_md5 a; return 200 $secure_link; } } }");
    rig_talk(input, STR("HTTP/1.1 200 OK\r\nContent-Length: 2\r\n\r\nok"), step);
    return 0;
}
