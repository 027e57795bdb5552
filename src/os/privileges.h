/* Giving up root. */
#pragma once

#include <stdbool.h>
#include <sys/types.h>

/* Becomes the user for good, keeping CAP_NET_RAW if asked. Call it before starting threads.
 * Returns NULL, or the name of the call that failed, with errno set. */
const char *privileges_drop(const char *user, uid_t uid, gid_t gid, bool keep_net_raw);
