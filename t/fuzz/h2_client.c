/* The frames that an HTTP/2 client sends, as a script for rig_h2_frames(). The limits are low enough to be reached. */
#include "lib/rig.h"

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
    struct str input = str_of((const char *)data, size);
    size_t step = rig_take_step(&input);
    struct pool *pool = pool_create();

    rig_start("http { log_format all '$request $host $cookie_a $request_body'; access_log /dev/null all;"
              "  client_max_body_size 2k; client_body_buffer_size 1k; large_client_header_buffers 2 1k;"
              "  server { listen unix:front; root .; http2 on; http2_max_concurrent_streams 4; http2_window 1k;"
              "    keepalive_requests 8; add_trailer T v;"
              "    location / { try_files /file =404; }"
              "    location /h { http2_push /file; return 200 pushed; }"
              "    location /p { proxy_pass http://unix:back; }"
              "    location /u { proxy_pass http://unix:back; proxy_request_buffering off; proxy_http_version 1.1;"
              "      proxy_set_header Upgrade $http_upgrade; } } }");
    rig_talk(pool_join(pool, STR("PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n"), rig_h2_frames(pool, input)),
             STR("HTTP/1.1 200 OK\r\nContent-Length: 2\r\n\r\nok"), step);
    pool_destroy(pool);
    return 0;
}
