/* The `server_name` directive. */
#pragma once

#include "event/listen.h"

conf_setter server_names_directive;

/* Settles the primary name, and gives a server that has no name the empty one. */
void server_names_finish(struct conf *cf, struct server_conf *server);
