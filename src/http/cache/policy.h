/* What may be stored, for how long, and for whom: by nginx's rules or by RFC 9111's. */
#pragma once

#include "http/cache/query.h"

/* The time that *_cache_valid gives a status; -1 if it gives none. */
time_t policy_validity(const struct cache_conf *conf, unsigned status);

/* Fills in the Vary, variant, times and flags of `meta` from its head. Returns false if it may not be stored. */
bool policy_judge(const struct cache_query *q, struct cache_meta *meta);

/* The fields of a response that are stored. */
struct fields policy_stored_fields(const struct cache_query *q, const struct fields *fields);
/* Those of a stored response, brought up to date by those of a 304. */
struct fields policy_updated_fields(const struct cache_query *q, const struct fields *stored,
                                    const struct fields *news);

/* What the request has in the fields that a Vary names. */
struct str policy_variant(const struct cache_query *q, struct str vary);
/* Whether the entry is an answer to this request at all. */
bool policy_suits(const struct cache_query *q, const struct cache_meta *meta);
bool policy_is_fresh(const struct cache_query *q, const struct cache_meta *meta);
/* Whether the expired entry may be used, for one enum fetch_condition. */
bool policy_allows_stale(const struct cache_query *q, const struct cache_meta *meta, unsigned condition);
