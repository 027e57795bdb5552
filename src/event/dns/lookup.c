/* Lookups: answers from the cache, one query for all who ask the same on a loop, timeouts, and SRV targets. */
#include "core/state.h"
#include "event/dns/query.h"
#include "event/loop.h"

/* A resolver's address, the question and the name. */
#define KEY_SIZE (sizeof(struct resolver *) + 1 + DNS_MAX_NAME + 1)

/* A query in progress, and those who wait for it. */
struct flight {
    struct resolver *resolver;
    struct dns_query *query; /* NULL once it has answered */
    enum dns_question question;
    uint64_t asked_at;
    struct list waits;
    struct str key, name;
    char text[];
};

struct dns_wait {
    struct dns_lookup *lookup;
    /* Either it waits for a flight, */
    struct flight *flight;
    struct link link;
    struct timer timer;
    uint64_t patience;
    /* or for all the steps of this. */
    struct service_lookup *service;
};

struct target_lookup {
    struct dns_lookup lookup;
    struct service_lookup *service;
    const struct dns_address *record;
};

struct service_lookup {
    struct dns_wait wait;
    struct pool *pool;
    struct resolver_conf conf; /* its resolver is held */
    struct dns_lookup records;
    struct target_lookup *targets;
    size_t target_count, pending;
    ARRAY(struct dns_address) addresses;
    str_array failed_targets;
    enum dns_status status;
    uint64_t expires;
};

static _Thread_local struct table flights;

const char *dns_status_text(enum dns_status status)
{
    static const char *const texts[DNS_STATUSES] = {
        [DNS_OK] = "0: Success",
        [DNS_FORMAT_ERROR] = "1: Format error",
        [DNS_SERVER_FAILURE] = "2: Server failure",
        [DNS_NOT_FOUND] = "3: Host not found",
        [DNS_UNIMPLEMENTED] = "4: Unimplemented",
        [DNS_REFUSED] = "5: Operation refused",
        [DNS_TIMED_OUT] = "110: Operation timed out",
        [DNS_UNREACHABLE] = "111: No name server could be reached",
        [DNS_MALFORMED] = "74: Malformed response",
    };
    return texts[status];
}

static void end_wait(struct dns_wait *wait)
{
    wait->lookup->wait = NULL;
    timer_stop(&wait->timer);
    link_remove(&wait->link);
    free(wait);
}

static void on_query_done(void *owner, const struct dns_answer *answer)
{
    struct flight *flight = owner;
    struct dns_result *result = dns_result_create(*answer);
    dns_cache_store(flight->resolver, flight->key, result);
    dns_result_release(result);
    table_remove(&flights, flight->key);
    flight->query = NULL;

    /* A handler may cancel any of the others. */
    for (struct dns_wait *wait; (wait = LIST_FIRST_ITEM(&flight->waits, struct dns_wait, link));) {
        struct dns_lookup *lookup = wait->lookup;
        end_wait(wait);
        lookup->handler(lookup, answer);
    }
    free(flight);
}

static void leave_flight(struct dns_wait *wait)
{
    struct flight *flight = wait->flight;
    end_wait(wait);
    if (flight->query && list_is_empty(&flight->waits)) {
        table_remove(&flights, flight->key);
        dns_query_cancel(flight->query);
        free(flight);
    }
}

static void start_query(struct flight *flight, uint64_t patience)
{
    struct dns_query *old = flight->query;
    flight->asked_at = clock_now();
    flight->query = dns_query_start(flight->resolver, flight->question, flight->name, patience, on_query_done, flight);
    if (old)
        dns_query_cancel(old);
}

/* c-ares doubles its pauses, so a query that newcomers kept alive would be minutes late to notice that a name server
 * is back. Once it has outlasted the patience of one who waits, the rest get a new one. */
static void renew_query(const struct dns_wait *leaving)
{
    struct flight *flight = leaving->flight;
    const struct dns_wait *last = LIST_LAST_ITEM(&flight->waits, struct dns_wait, link);
    if (last != leaving && clock_now() >= flight->asked_at + leaving->patience)
        start_query(flight, last->patience);
}

static void on_timeout(struct timer *timer)
{
    struct dns_wait *wait = CONTAINER_OF(timer, struct dns_wait, timer);
    struct dns_lookup *lookup = wait->lookup;
    struct dns_answer answer = dns_failure(wait->flight->resolver, DNS_TIMED_OUT);
    DNS_COUNT(wait->flight->resolver, responses[DNS_TIMED_OUT]);
    renew_query(wait);
    leave_flight(wait);
    lookup->handler(lookup, &answer);
}

/* The key ends with the name. */
static void join_flight(struct dns_lookup *lookup, const struct resolver_conf *conf, enum dns_question question,
                        struct str key, size_t name_len)
{
    struct flight *flight = table_get(&flights, key);
    if (!flight) {
        flight = memory_zeroed(sizeof(*flight) + key.len);
        flight->resolver = conf->resolver;
        flight->key = str_of(memcpy(flight->text, key.ptr, key.len), key.len);
        flight->question = question;
        flight->name = str_drop(flight->key, key.len - name_len);
        start_query(flight, conf->timeout);
        table_put(&flights, flight->key, flight);
    }
    struct dns_wait *wait = lookup->wait = NEW(struct dns_wait);
    *wait = (struct dns_wait){.lookup = lookup, .flight = flight, .timer.fire = on_timeout, .patience = conf->timeout};
    list_append(&flight->waits, &wait->link);
    timer_set(&wait->timer, conf->timeout);
}

static bool is_askable(struct str name)
{
    for (size_t i = 0; i < name.len; i++) {
        if (name.ptr[i] <= ' ' || name.ptr[i] >= 0x7f || name.ptr[i] == '\\')
            return false;
    }
    return name.len > 0 && name.len <= DNS_MAX_NAME;
}

static void ask(struct dns_lookup *lookup, const struct resolver_conf *conf, enum dns_question question,
                struct str name, dns_handler *handler)
{
    lookup->handler = handler;
    if (!is_askable(name)) {
        struct dns_answer answer = dns_failure(conf->resolver, DNS_NOT_FOUND);
        handler(lookup, &answer);
        return;
    }

    char buffer[KEY_SIZE];
    struct text text = TEXT_ON(buffer, NULL);
    text_add(&text, str_of((const char *)&conf->resolver, sizeof(struct resolver *)));
    text_char(&text, (char)question);
    for (size_t i = 0; i < name.len; i++)
        text_char(&text, char_lower(name.ptr[i]));
    struct str key = text_str(&text);

    struct dns_result *cached = lookup->fresh ? NULL : dns_cache_find(conf->resolver, key);
    if (cached) {
        handler(lookup, &cached->answer);
        dns_result_release(cached);
    } else {
        join_flight(lookup, conf, question, key, name.len);
    }
}

void dns_lookup_start(struct dns_lookup *lookup, const struct scope *scope, struct str name, dns_handler *handler)
{
    struct dns_address literal = {0};
    if (addr_parse_ip(&literal.addr, name) || (str_starts(name, STR("[")) && addr_parse(&literal.addr, name))) {
        handler(lookup, &(struct dns_answer){DNS_OK, &literal, 1, UINT64_MAX});
        return;
    }
    DNS_COUNT(resolver_conf(scope)->resolver, name_lookups);
    ask(lookup, resolver_conf(scope), QUESTION_ADDRESSES, name, handler);
}

static void destroy_service(struct service_lookup *service)
{
    state_release(service->conf.resolver);
    pool_destroy(service->pool);
}

/* One step is over: the records, or a target. */
static void step_done(struct service_lookup *service)
{
    if (--service->pending)
        return;
    struct dns_answer answer = {.expires = service->expires};
    if (service->status != DNS_OK || !service->addresses.count)
        answer = dns_failure(service->conf.resolver, service->status != DNS_OK ? service->status : DNS_NOT_FOUND);
    answer.addresses = service->addresses.items;
    answer.count = service->addresses.count;
    answer.failed_targets = service->failed_targets.items;
    answer.failed_count = service->failed_targets.count;
    struct dns_lookup *lookup = service->wait.lookup;
    lookup->wait = NULL;
    lookup->handler(lookup, &answer);
    destroy_service(service);
}

static void on_target(struct dns_lookup *lookup, const struct dns_answer *answer)
{
    const struct target_lookup *target = CONTAINER_OF(lookup, struct target_lookup, lookup);
    struct service_lookup *service = target->service;
    /* A target that does not exist is simply left out. */
    if (answer->status != DNS_OK && answer->status != DNS_NOT_FOUND) {
        service->status = answer->status;
        *ARRAY_PUSH(service->pool, &service->failed_targets) = target->record->target;
    }
    service->expires = MIN(service->expires, answer->expires);
    for (size_t i = 0; i < answer->count && service->addresses.count < DNS_MAX_ADDRESSES; i++) {
        struct dns_address *address = ARRAY_PUSH(service->pool, &service->addresses);
        *address = *target->record;
        address->addr = answer->addresses[i].addr;
        addr_set_port(&address->addr, addr_port(&target->record->addr));
    }
    step_done(service);
}

static void on_records(struct dns_lookup *lookup, const struct dns_answer *answer)
{
    struct service_lookup *service = CONTAINER_OF(lookup, struct service_lookup, records);
    service->status = answer->status;
    service->expires = answer->expires;
    service->targets = POOL_ARRAY(service->pool, struct target_lookup, answer->count);
    service->target_count = answer->count;
    service->pending += answer->count;
    for (size_t i = 0; i < answer->count; i++) {
        struct dns_address *record = POOL_NEW(service->pool, struct dns_address);
        *record = answer->addresses[i];
        record->target = pool_str(service->pool, record->target);
        service->targets[i] = (struct target_lookup){{.fresh = lookup->fresh}, service, record};
        ask(&service->targets[i].lookup, &service->conf, QUESTION_ADDRESSES, record->target, on_target);
    }
    step_done(service);
}

void dns_lookup_service(struct dns_lookup *lookup, const struct scope *scope, struct str name, dns_handler *handler)
{
    struct pool *pool = pool_create();
    struct service_lookup *service = POOL_NEW(pool, struct service_lookup);
    *service = (struct service_lookup){.wait = {.lookup = lookup, .service = service},
                                       .pool = pool,
                                       .conf = *resolver_conf(scope),
                                       .records.fresh = lookup->fresh,
                                       .pending = 1};
    state_hold(service->conf.resolver);
    DNS_COUNT(service->conf.resolver, service_lookups);
    lookup->handler = handler;
    lookup->wait = &service->wait;
    ask(&service->records, &service->conf, QUESTION_SERVICE, name, on_records);
}

static void cancel_step(struct dns_lookup *lookup)
{
    if (lookup->wait)
        leave_flight(lookup->wait);
}

void dns_lookup_cancel(struct dns_lookup *lookup)
{
    struct service_lookup *service = lookup->wait ? lookup->wait->service : NULL;
    if (!service) {
        cancel_step(lookup);
        return;
    }
    lookup->wait = NULL;
    cancel_step(&service->records);
    for (size_t i = 0; i < service->target_count; i++)
        cancel_step(&service->targets[i].lookup);
    destroy_service(service);
}

void dns_lookups_end(void)
{
    table_clear(&flights);
}
