/* Which content codings a client may be sent. Shared by the compression filter, *_static and gunzip. */
#pragma once

#include "http/request.h"

/* In order of preference, when the client has none. */
enum coding { CODING_BROTLI, CODING_ZSTD, CODING_GZIP, CODING_COUNT };

#define CODING_BIT(coding) (1U << (coding))

struct str coding_name(enum coding coding);

/* The best of a set of CODING_BITs by Accept-Encoding, gzip_http_version, gzip_proxied and gzip_disable.
 * CODING_COUNT if there is none, as for every subrequest. */
enum coding coding_choose(struct http_request *r, unsigned offered);

/* Says that the response depends on Accept-Encoding, if gzip_vary is on. */
void coding_add_vary(struct http_request *r);
bool coding_wants_vary(const struct http_request *r);
