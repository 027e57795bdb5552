/* The zones of limit_conn and limit_req: a record for each key, shared by all loops and kept across reloads. */
#pragma once

#include "core/table.h"
#include "core/template.h"

#include <pthread.h>

enum limit_kind { LIMIT_CONNECTIONS, LIMIT_REQUESTS };

enum limit_outcome {
    LIMIT_PASSED,
    LIMIT_DELAYED,
    LIMIT_REJECTED,
    LIMIT_SKIPPED,   /* the key was empty */
    LIMIT_EXHAUSTED, /* the zone was full */
    LIMIT_OUTCOMES,
};

/* A zone as one cycle declares it. */
struct limit_zone {
    enum limit_kind kind;
    enum realm realm;
    struct str name;
    const struct template *key; /* NULL until declared */
    size_t size;
    uint64_t rate; /* limit_req: requests per minute */
    const struct conf_node *first_use;
    struct limit_store *store;
};

typedef ARRAY(struct limit_zone *) limit_zone_array;

/* At load time. A zone may be named before it is declared. */
struct limit_zone *limit_zone_use(struct conf *cf, enum limit_kind kind, struct str name);
/* `spec` is "name:size". Returns NULL after conf_error(). */
struct limit_zone *limit_zone_declare(struct conf *cf, enum limit_kind kind, struct str key, struct str spec);

/* For the *_log_level directives. */
extern const struct conf_name limit_log_levels[];

/* Any loop may call the rest. */

/* Every zone of a cycle, for statistics. */
const limit_zone_array *limit_zones(const struct cycle *cycle);
void limit_zone_count(const struct limit_zone *zone, enum limit_outcome outcome);
uint64_t limit_zone_total(const struct limit_zone *zone, enum limit_outcome outcome);

struct limit_record {
    struct link link;
    uint64_t amount; /* connections; or the level of limit_req's bucket */
    uint64_t time;   /* for limit_req */

    uint8_t key_len;
    char key[];
};

/* A key, and the part of a zone that it falls in. */
struct limit_place {
    const struct limit_zone *zone;
    struct limit_shard *shard;
    struct str key;
};

/* Evaluates the key. Returns false, and counts that, if it is empty. */
bool limit_place_find(struct limit_place *place, const struct limit_zone *zone, struct context *ctx);
/* Lock one place at a time. Records and the functions below need the lock. */
void limit_lock(const struct limit_place *place);
void limit_unlock(const struct limit_place *place);

/* The key's record, which becomes the most recently used; or NULL. */
struct limit_record *limit_record_find(const struct limit_place *place);
/* A zeroed record for a key that has none. If the zone is full, `evict` drops the least recently used records;
 * otherwise the result is NULL. */
struct limit_record *limit_record_add(const struct limit_place *place, bool evict);
/* The least recently used record in the same part of the zone, or NULL. */
struct limit_record *limit_record_oldest(const struct limit_place *place);
void limit_record_remove(const struct limit_place *place, struct limit_record *record);
