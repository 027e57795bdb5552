/* The -t warning about a sensitive handler that strangers can reach. At load time. */
#pragma once

#include "core/conf.h"

struct exposure {
    unsigned methods;       /* those that are sensitive; a limit_except that names one is no guard */
    bool in_every_location; /* the locations inside inherit it, and may lift the block's rules */
};

/* From a setter: under -t, warns about the directive in hand if its server listens beyond loopback and no access
 * rule covers its block. The rules that count are deny, auth_basic, auth_request, ssl_verify_client on and internal. */
void http_warn_if_exposed(struct conf *cf, struct exposure what);
