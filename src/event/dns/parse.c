/* Reads the addresses, services and aliases in a DNS response. */
#include "event/dns/query.h"

#include <arpa/nameser.h>

#define SRV_TARGET_OFFSET 6

/* The name that fills a record's data from `offset` on; absent if it is malformed. */
static struct str read_name(struct pool *pool, const ns_msg *message, const ns_rr *record, unsigned offset)
{
    char name[NS_MAXDNAME];
    if (ns_rr_rdlen(*record) <= offset)
        return STR_NULL;
    int used = ns_name_uncompress(ns_msg_base(*message), ns_msg_end(*message), ns_rr_rdata(*record) + offset, name,
                                  sizeof(name));
    return used >= 0 && (unsigned)used == ns_rr_rdlen(*record) - offset ? pool_lower(pool, str_c(name)) : STR_NULL;
}

static bool read_service(struct pool *pool, const ns_msg *message, const ns_rr *record, struct dns_reply *reply)
{
    struct str target = read_name(pool, message, record, SRV_TARGET_OFFSET);
    if (!target.ptr)
        return false;
    /* A target of "." says that the service is not offered. */
    if (str_is(target, "."))
        return true;
    const unsigned char *data = ns_rr_rdata(*record);
    struct dns_address *service = ARRAY_PUSH(pool, &reply->records);
    service->target = target;
    service->priority = (uint16_t)ns_get16(data);
    service->weight = (uint16_t)ns_get16(data + 2);
    addr_from_bytes(&service->addr, STR("\0\0\0\0"), (uint16_t)ns_get16(data + 4));
    return true;
}

static bool read_record(struct pool *pool, const ns_msg *message, const ns_rr *record, struct dns_reply *reply)
{
    if (ns_rr_type(*record) == ns_t_cname) {
        reply->alias = read_name(pool, message, record, 0);
        return reply->alias.ptr != NULL;
    }
    if (ns_rr_type(*record) == ns_t_srv)
        return read_service(pool, message, record, reply);
    struct str bytes = str_of((const char *)ns_rr_rdata(*record), ns_rr_rdlen(*record));
    if (bytes.len != (ns_rr_type(*record) == ns_t_a ? NS_INADDRSZ : NS_IN6ADDRSZ))
        return false;
    addr_from_bytes(&ARRAY_PUSH(pool, &reply->records)->addr, bytes, 0);
    return true;
}

struct dns_reply dns_parse(struct pool *pool, struct str packet, unsigned type)
{
    static const struct dns_reply malformed = {.status = DNS_MALFORMED};
    if (packet.len < NS_HFIXEDSZ || packet.len > NS_MAXMSG)
        return malformed;
    unsigned code = (unsigned char)packet.ptr[3] & 0xf;
    if (code != ns_r_noerror)
        return (struct dns_reply){.status = code <= DNS_REFUSED ? code : DNS_SERVER_FAILURE};

    ns_msg message;
    if (ns_initparse((const unsigned char *)packet.ptr, (int)packet.len, &message) < 0 ||
        !ns_msg_getflag(message, ns_f_qr) || ns_msg_getflag(message, ns_f_tc))
        return malformed;

    struct dns_reply reply = {.ttl = UINT32_MAX};
    for (int i = 0; i < ns_msg_count(message, ns_s_an) && reply.records.count < DNS_MAX_ADDRESSES; i++) {
        ns_rr record;
        if (ns_parserr(&message, ns_s_an, i, &record) < 0)
            return malformed;
        if (ns_rr_class(record) != ns_c_in || (ns_rr_type(record) != type && ns_rr_type(record) != ns_t_cname))
            continue;
        if (!read_record(pool, &message, &record, &reply))
            return malformed;
        reply.ttl = MIN(reply.ttl, ns_rr_ttl(record) > INT32_MAX ? 0 : ns_rr_ttl(record));
    }
    return reply;
}
