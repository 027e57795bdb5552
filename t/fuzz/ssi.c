/* A page with SSI commands, which also passes sub_filter and charset recoding. */
#include "core/pool.h"
#include "lib/rig.h"

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
    struct str input = str_of((const char *)data, size);
    size_t step = rig_take_step(&input);
    struct pool *pool = pool_create();

    rig_start("http { access_log off; charset_map koi8-r utf-8 { C0 D18E; } server { listen unix:front; root .; ssi on;"
              "  location / { try_files /file =404; }"
              "  location = /page { if ($arg_a != Zq7Kx2) { return 404; } proxy_pass http://unix:back;"
              "    sub_filter abab x; sub_filter $arg_a y; sub_filter_once off; source_charset utf-8; charset koi8-r; }"
              "} }");
    rig_talk(STR("GET /page?a=Zq7Kx2 HTTP/1.0\r\n\r\n"),
             pool_join(pool, STR("HTTP/1.0 200 OK\r\nContent-Type: text/html\r\n\r\n"), input), step);
    pool_destroy(pool);
    return 0;
}
