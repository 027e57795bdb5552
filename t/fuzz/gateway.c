/* What a FastCGI, SCGI (or uwsgi), memcached or HTTP/2 backend sends; the second byte chooses which. */
#include "lib/rig.h"

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
    static const char *const requests[] = {"GET /fastcgi HTTP/1.0\r\n\r\n", "GET /scgi HTTP/1.0\r\n\r\n",
                                           "GET /memcached HTTP/1.0\r\n\r\n", "GET /h2 HTTP/1.0\r\n\r\n"};
    struct str input = str_of((const char *)data, size);
    size_t step = rig_take_step(&input);

    rig_start("http { access_log off; server { listen unix:front;"
              "  location /fastcgi { fastcgi_pass unix:back; fastcgi_keep_conn on; fastcgi_catch_stderr bad; }"
              "  location /scgi { scgi_pass unix:back; }"
              "  location /memcached { set $memcached_key k; memcached_pass unix:back; }"
              "  location /h2 { proxy_pass http://unix:back; proxy_http_version 2; } } }");
    if (input.len)
        rig_talk(str_c(requests[(uint8_t)input.ptr[0] % COUNT_OF(requests)]), str_drop(input, 1), step);
    return 0;
}
