/* A name server's response, read as the answer to each question that weir asks. */
#include "event/dns/query.h"
#include "lib/rig.h"

#include <arpa/nameser.h>

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
    static const unsigned types[] = {ns_t_a, ns_t_aaaa, ns_t_srv};
    struct pool *pool = pool_create();

    for (size_t i = 0; i < COUNT_OF(types); i++) {
        struct dns_reply reply = dns_parse(pool, str_of((const char *)data, size), types[i]);

        assert(reply.status < DNS_STATUSES && reply.records.count <= DNS_MAX_ADDRESSES);
        assert(!reply.records.count || (!reply.status && reply.ttl <= INT32_MAX));
        ARRAY_FOR(record, &reply.records) {
            assert(record->addr.any.sa_family == (types[i] == ns_t_aaaa ? AF_INET6 : AF_INET));
            assert((record->target.len > 0) == (types[i] == ns_t_srv));
            /* A target goes into logs and into the API's answers. */
            for (size_t at = 0; at < record->target.len; at++)
                assert(record->target.ptr[at] > ' ' && record->target.ptr[at] < 0x7f);
        }
    }
    pool_destroy(pool);
    return 0;
}
