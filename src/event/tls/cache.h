/* Named caches of sessions and of OCSP verdicts, which all loops share and which outlive a reload. */
#pragma once

#include "core/conf.h"

struct tls_cache;

struct cache_size {
    struct tls_cache *cache;
    size_t bytes;
};

conf_setter tls_set_session_cache, tls_set_ocsp_cache;

/* From the module's start hook: gives the cycle's caches their sizes. */
void tls_caches_start(const struct cycle *cycle);

/* Any loop may call these. */
void tls_cache_put(struct tls_cache *cache, struct str key, struct str value, time_t seconds);
/* Copies the value to `out`, which may be NULL, and returns its length; 0 if there is none or it is over `size`. */
size_t tls_cache_get(struct tls_cache *cache, struct str key, void *out, size_t size);
