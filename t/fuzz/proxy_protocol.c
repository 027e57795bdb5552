/* A PROXY protocol header, and the variables that read its TLVs. */
#include "core/pool.h"
#include "lib/rig.h"

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
    struct str input = str_of((const char *)data, size);
    size_t step = rig_take_step(&input);
    struct pool *pool = pool_create();

    rig_start("http { access_log off; server { listen unix:front proxy_protocol;"
              "  set_real_ip_from unix:; real_ip_header proxy_protocol;"
              "  return 200 '$remote_addr $proxy_protocol_server_port $proxy_protocol_tlv_alpn $proxy_protocol_tlv_0xe0"
              "    $proxy_protocol_tlv_ssl_cn $proxy_protocol_tlv_ssl_verify $proxy_protocol_tlv_ssl_0x21'; } }");
    rig_talk(pool_join(pool, input, STR("GET / HTTP/1.0\r\n\r\n")), STR_NULL, step);
    pool_destroy(pool);
    return 0;
}
