/* Variables: declared by modules and directives, bound at load time, evaluated against a context. */
#pragma once

#include "core/conf.h"
#include "core/context.h"

/* Returns the value, which lasts as long as the context, or STR_NULL when there is none. */
typedef struct str variable_getter(struct context *ctx, const struct variable *variable);

enum variable_flags {
    VAR_HTTP = 1 << REALM_HTTP,
    VAR_STREAM = 1 << REALM_STREAM,
    VAR_BOTH = VAR_HTTP | VAR_STREAM,
    VAR_PREFIX = 1 << 2,     /* the name is a prefix, such as "http_"; the getter reads `suffix` */
    VAR_CACHED = 1 << 3,     /* the getter runs once per main context */
    VAR_CHANGEABLE = 1 << 4, /* directives may declare or set it again */
    VAR_WEAK = 1 << 5,       /* in variable_declare(): any other getter for the name wins, as over "set" */
};

struct variable {
    const char *name;
    unsigned flags;
    variable_getter *get;
    uintptr_t arg; /* for the getter */
    const char *help;
    void (*set)(struct context *ctx, const struct variable *variable, struct str value); /* optional */
    const void *data;  /* for the getter of a declared variable */
    struct str suffix; /* lower case */
    unsigned index;
};

/* At load time, in the realm of cf->scope. Names have no "$" and ignore case. */

/* A reference, which need not be declared yet. The end of the load reports one that never is. */
const struct variable *variable_use(struct conf *cf, struct str name);
/* Declares a changeable variable, as map and set do. `get` may be NULL. Returns NULL after conf_error(). */
const struct variable *variable_declare(struct conf *cf, struct str name, unsigned flags, variable_getter *get,
                                        const void *data);

/* At run time. A variable that depends on itself is logged and absent. */
struct str variable_get(struct context *ctx, const struct variable *variable);
/* `value` must last as long as the context. Subrequests share their main request's values. */
void variable_set(struct context *ctx, const struct variable *variable, struct str value);

/* By name, for scripts and SSI; NULL if there is none. A prefixed variable is built in the context's pool. */
const struct variable *variable_find(struct context *ctx, struct str name);
