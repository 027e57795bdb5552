/* Lists of networks in the configuration, and finding a client behind trusted proxies. */
#pragma once

#include "core/conf.h"

typedef ARRAY(struct cidr) cidr_array;

/* At load time: cidr_parse(), with a warning about bits beyond the prefix. It reports no error. */
bool networks_parse(struct conf *cf, struct cidr *cidr, struct str text);

/* At load time: appends a network, or every address of a name. Returns false, and reports nothing, if there is none. */
bool networks_add(struct conf *cf, cidr_array *networks, struct str text);

bool networks_contain(const cidr_array *networks, const struct addr *addr);

/* If `*addr` is trusted, replaces it with the last address in `list`, a value such as X-Forwarded-For's. With
 * `recursive`, goes on leftwards while the address is trusted. Returns whether `*addr` was replaced. */
bool networks_follow_forwarded(const cidr_array *trusted, struct addr *addr, struct str list, bool recursive);
