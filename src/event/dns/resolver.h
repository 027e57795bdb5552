/* Looking names up without blocking, through the `resolver` of a scope or else the system's settings. */
#pragma once

#include "core/addr.h"

#include "core/scope.h"

/* From 1 to 5, these are DNS's own response codes. */
enum dns_status {
    DNS_OK,
    DNS_FORMAT_ERROR,
    DNS_SERVER_FAILURE,
    DNS_NOT_FOUND,
    DNS_UNIMPLEMENTED,
    DNS_REFUSED,
    DNS_TIMED_OUT,
    DNS_UNREACHABLE,
    DNS_MALFORMED,

    DNS_STATUSES,
};

struct dns_address {
    struct addr addr; /* its port is 0, unless it comes from an SRV record */
    /* From the SRV record, if there was one. */
    struct str target;
    uint16_t priority, weight;
};

/* Valid until the handler returns. */
struct dns_answer {
    enum dns_status status;
    const struct dns_address *addresses; /* at least one with DNS_OK; IPv4 comes first */
    size_t count;
    uint64_t expires; /* as clock_now() counts; after a failure, the latest time to ask again */

    /* SRV targets whose lookup failed. The status is then that failure, and `addresses` are those of the others. */
    const struct str *failed_targets;
    size_t failed_count;
};

/* For the log, as in "NAME could not be resolved (%s)": "3: Host not found". */
const char *dns_status_text(enum dns_status status);

struct dns_lookup;
typedef void dns_handler(struct dns_lookup *lookup, const struct dns_answer *answer);

/* Embedded in its owner, zeroed at first. It belongs to the loop that starts it. */
struct dns_lookup {
    dns_handler *handler;
    bool fresh;            /* the owner's say: do not answer from the cache */
    struct dns_wait *wait; /* NULL unless it is in progress */
};

/* Finds a name's addresses with the scope's `resolver` and `resolver_timeout`. The handler is called once, perhaps
 * before this returns, and may start the lookup again or free it. Neither `scope` nor `name` is used afterwards. */
void dns_lookup_start(struct dns_lookup *lookup, const struct scope *scope, struct str name, dns_handler *handler);
/* The same for the addresses of the targets of a name's SRV records. */
void dns_lookup_service(struct dns_lookup *lookup, const struct scope *scope, struct str name, dns_handler *handler);
/* No call follows. It does nothing to a lookup that is not in progress. */
void dns_lookup_cancel(struct dns_lookup *lookup);

/* Equal, across reloads too, for scopes whose `resolver` is the same. */
struct str dns_resolver_name(const struct scope *scope);

/* What the resolvers with one `status_zone` have done. */
struct dns_statistics {
    struct str zone;
    uint64_t name_lookups, service_lookups;
    uint64_t sent_a, sent_aaaa, sent_srv;
    uint64_t responses[DNS_STATUSES];
};

/* Visits each zone of the cycle. Any thread may call. */
void dns_each_zone(const struct cycle *cycle, void (*visit)(const struct dns_statistics *zone, void *data), void *data);
