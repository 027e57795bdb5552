/* A block of the configuration, with every module's settings for it. Immutable once its cycle is loaded.
 *
 * A scope shares each module's settings with its parent until one of that module's directives appears in it;
 * then it gets a copy to change. That is all there is to inheritance. The root holds the defaults. */
#pragma once

#include "core/module.h"
#include "core/str.h"

/* Where a directive may stand. */
enum level {
    IN_MAIN = 1 << 0,
    IN_EVENTS = 1 << 1, /* its directives apply to the root scope */
    IN_HTTP = 1 << 2,
    IN_SERVER = 1 << 3,
    IN_LOCATION = 1 << 4,
    IN_SERVER_IF = 1 << 5,
    IN_LOCATION_IF = 1 << 6,
    IN_LIMIT_EXCEPT = 1 << 7,
    IN_UPSTREAM = 1 << 8,
    IN_STREAM = 1 << 9,
    IN_STREAM_SERVER = 1 << 10,
    IN_STREAM_UPSTREAM = 1 << 11,
    IN_HTTP_ANY = IN_HTTP | IN_SERVER | IN_LOCATION,
    IN_STREAM_ANY = IN_STREAM | IN_STREAM_SERVER,
};

/* http and stream have separate variables, upstream groups and log formats. */
enum realm { REALM_HTTP, REALM_STREAM, REALM_COUNT };

struct conf_node;
struct scope_setting;

struct scope {
    struct scope *parent, *first_child, *next_sibling;
    enum level level;
    enum realm realm;
    const struct conf_node *node;   /* the block's directive; NULL for the root */
    uint64_t identity;              /* from the names of the blocks that lead here, so a reload keeps it */
    struct scope_setting *settings; /* the directives given here */
    void **confs;                   /* by slot */
};

/* Declares module `name`, and `name_conf(scope)`, which returns its settings. */
#define MODULE_CONF(name, type)                                                                                        \
    extern const struct module name##_module;                                                                          \
    extern unsigned name##_slot;                                                                                       \
    __attribute__((unused)) static inline const type *name##_conf(const struct scope *scope)                           \
    {                                                                                                                  \
        return scope->confs[name##_slot];                                                                              \
    }

/* The same for a module with prefixes: `name_conf(scope, variant)`. */
#define MODULE_CONF_VARIANTS(name, type)                                                                               \
    extern const struct module name##_module;                                                                          \
    extern unsigned name##_slot;                                                                                       \
    __attribute__((unused)) static inline const type *name##_conf(const struct scope *scope, unsigned variant)         \
    {                                                                                                                  \
        return scope->confs[name##_slot + variant];                                                                    \
    }
