/* Random numbers. Any thread may call. */
#pragma once

#include <stddef.h>
#include <stdint.h>

/* Unpredictable, from the kernel: for keys and identifiers. */
void random_bytes(void *out, size_t len);

/* Fast and not secret: for balancing and jitter. */
uint64_t random_fast(void);
