/* Arena allocation: everything in a pool is freed together. One thread uses a pool at a time. */
#pragma once

#include "core/str.h"

#include <stdarg.h>

struct pool;

struct pool *pool_create(void);
/* For what lives long and in great numbers: it starts with only `size` bytes, and costs a call of malloc(). */
struct pool *pool_create_small(size_t size);

/* Runs the cleanups, newest first, then frees the memory. Any thread may call. */
void pool_destroy(struct pool *pool);

void *pool_alloc(struct pool *pool, size_t size) __attribute__((returns_nonnull)); /* zeroed, aligned */
void *pool_raw(struct pool *pool, size_t size) __attribute__((returns_nonnull));   /* aligned only */
void pool_cleanup(struct pool *pool, void (*cleanup)(void *data), void *data);

/* How much memory it has taken since it was created, in steps of up to 8 KB. */
size_t pool_growth(const struct pool *pool);

#define POOL_NEW(pool, type) ((type *)pool_alloc(pool, sizeof(type)))
#define POOL_ARRAY(pool, type, count) ((type *)pool_alloc(pool, sizeof(type) * (count)))

/* The strings that these return end in a NUL, which their length leaves out. */
struct str pool_str(struct pool *pool, struct str s);
struct str pool_lower(struct pool *pool, struct str s);
struct str pool_join(struct pool *pool, struct str a, struct str b);
struct str pool_number(struct pool *pool, uint64_t number);
struct str pool_printf(struct pool *pool, const char *format, ...) PRINTF(2, 3);
