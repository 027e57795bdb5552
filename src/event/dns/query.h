/* The inside of src/event/dns/: resolvers with their caches, and single questions put to name servers. */
#pragma once

#include "core/conf.h"
#include "core/list.h"
#include "core/table.h"
#include "event/dns/resolver.h"

#include <pthread.h>

#define DNS_MAX_NAME 254
#define DNS_MAX_ADDRESSES 1024

enum dns_question { QUESTION_ADDRESSES, QUESTION_SERVICE };

/* An answer that never changes once it is shared. For a service, each address holds just a target and its port. */
struct dns_result {
    atomic_uint refs;
    struct dns_answer answer;
};

struct dns_result *dns_result_create(struct dns_answer answer);
void dns_result_release(struct dns_result *result);

/* The counters of a `status_zone`. */
struct dns_zone {
    atomic_uint_fast64_t name_lookups, service_lookups, sent_a, sent_aaaa, sent_srv;
    atomic_uint_fast64_t responses[DNS_STATUSES];
};

#define DNS_COUNT(resolver, counter)                                                                                   \
    ((resolver)->zone ? (void)atomic_fetch_add_explicit(&(resolver)->zone->counter, 1, memory_order_relaxed) : (void)0)

#define RESOLVER_MAX_SERVERS 16

/* A state object, shared by all `resolver` directives that say the same. Only its cache and `turn` change. */
struct resolver {
    struct addr servers[RESOLVER_MAX_SERVERS];
    unsigned server_count; /* 0 for the system's settings */
    unsigned tries;        /* 0 for as many as the timeout allows */
    uint64_t valid;        /* 0 to follow TTLs */
    bool skips_ipv4, skips_ipv6;
    struct dns_zone *zone; /* held, or NULL */
    bool is_configured;

    atomic_uint turn;
    pthread_mutex_t lock;
    struct table cache;
    struct list by_use;
};

struct resolver_conf {
    struct resolver *resolver;
    uint64_t timeout;
};

MODULE_CONF(resolver, struct resolver_conf)

/* Any thread may call. The result that is found has a reference for the caller. */
struct dns_result *dns_cache_find(struct resolver *resolver, struct str key);
void dns_cache_store(struct resolver *resolver, struct str key, struct dns_result *result);
void dns_cache_clear(struct resolver *resolver);

/* What one DNS response says. */
struct dns_reply {
    enum dns_status status;
    ARRAY(struct dns_address) records;
    struct str alias; /* the last CNAME's target, or absent */
    uint32_t ttl;     /* the least of them all */
};

/* Reads the records of `type` in a response. It does no I/O. */
struct dns_reply dns_parse(struct pool *pool, struct str packet, unsigned type);

/* Asks on the caller's loop, with sockets of its own. `done` is called once, in a later turn, when the query is
 * gone; the answer is valid until it returns. `patience` is how long the caller means to wait. */
typedef void dns_query_handler(void *owner, const struct dns_answer *answer);
struct dns_query *dns_query_start(struct resolver *resolver, enum dns_question question, struct str name,
                                  uint64_t patience, dns_query_handler *done, void *owner);
void dns_query_cancel(struct dns_query *query);

/* The answer for a lookup that has failed now. */
struct dns_answer dns_failure(const struct resolver *resolver, enum dns_status status);
/* Frees what this loop keeps. */
void dns_lookups_end(void);
