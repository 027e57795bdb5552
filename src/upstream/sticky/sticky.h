/* The ways of keeping a client with its peer. */
#pragma once

#include "upstream/group.h"

/* Each reads the directive in hand, from its second argument on. They return NULL after conf_error(). */
const struct sticky_method *sticky_cookie_parse(struct conf *cf);
const struct sticky_method *sticky_learn_parse(struct conf *cf);

enum cookie_security { SECURE_NEVER, SECURE_ALWAYS, SECURE_WITH_TLS };

/* For a group that is built at run time. The strings must last as long as `pool`; `path` may be empty. */
const struct sticky_method *sticky_cookie_create(struct pool *pool, struct str name, struct str path,
                                                 enum cookie_security security);

/* Appends an argument, which must have a variable in it. Returns false after conf_error(). */
bool sticky_add_source(struct conf *cf, template_array *sources, struct str text);
/* The first value that is not empty, or absent. */
struct str sticky_first_value(const template_array *sources, struct context *ctx);
