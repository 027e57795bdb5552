/* The socket calls that c-ares makes. */
#pragma once

#include <ares.h>

/* They are the system's. Their data is a bool, which says whether the last socket failed for want of a descriptor:
 * c-ares itself reports that as a server that refuses. */
extern const struct ares_socket_functions dns_socket_functions;
