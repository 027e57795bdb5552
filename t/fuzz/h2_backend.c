/* The frames that an HTTP/2 or gRPC backend sends, as a script for rig_h2_frames(). The second byte chooses what the
 * client has asked for. */
#include "lib/rig.h"

#define PREFACE "PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n"
/* A HEADERS frame of 9 bytes that asks for a path of one letter. */
#define HEAD(flags, stream, method, letter) "\0\0\11\1" flags "\0\0\0" stream method "\206\4\2/" letter "\1\1a"

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
    static const struct str requests[] = {
        STR_INIT("GET /p HTTP/1.0\r\n\r\n"),
        STR_INIT("POST /p HTTP/1.1\r\nHost: a\r\nTE: trailers\r\nConnection: close\r\nContent-Length: 2\r\n\r\nok"),
        STR_INIT("GET /p HTTP/1.1\r\nHost: a\r\nConnection: upgrade\r\nUpgrade: websocket\r\n\r\nping"),
        STR_INIT(PREFACE HEAD("\5", "\1", "\202", "p") HEAD("\5", "\3", "\202", "p")),
        STR_INIT(PREFACE HEAD("\4", "\1", "\203", "g") "\0\0\2\0\0\0\0\0\1ok"),
        STR_INIT(PREFACE HEAD("\5", "\1", "\202", "p")),
    };
    struct str input = str_of((const char *)data, size);
    size_t step = rig_take_step(&input);
    struct pool *pool = pool_create();

    rig_start("http { access_log off; upstream back { server unix:back max_fails=0; keepalive 2; }"
              "  server { listen unix:front; http2 on; http2_push_preload on; early_hints 1;"
              "    location / { return 204; }"
              "    location /p { proxy_pass http://back; proxy_http_version 2; proxy_pass_trailers on;"
              "      proxy_max_header_size 1k; proxy_set_header Upgrade $http_upgrade;"
              "      proxy_set_header Connection $http_connection; }"
              "    location /g { grpc_pass back; } } }");
    if (input.len)
        rig_talk(requests[(uint8_t)input.ptr[0] % COUNT_OF(requests)], rig_h2_frames(pool, str_drop(input, 1)), step);
    pool_destroy(pool);
    return 0;
}
