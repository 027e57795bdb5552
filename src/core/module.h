/* A module: its directives, variables and hooks. configure lists the modules of a build. */
#pragma once

#include "core/macros.h"

struct conf;
struct context;
struct cycle;
struct directive;
struct variable;
struct http_hooks;
struct stream_hooks;

/* The steps of an HTTP request, in order. A stream session goes through POST_READ, PREACCESS, ACCESS and LOG,
 * and its own steps in between. */
enum phase {
    PHASE_POST_READ,
    PHASE_SERVER_REWRITE,
    PHASE_REWRITE, /* the first with a location */
    PHASE_PREACCESS,
    PHASE_ACCESS,
    PHASE_PRECONTENT,
    PHASE_CONTENT,
    PHASE_LOG,
    PHASE_COUNT,
};

/* A phase handler returns one of these, or a status from 200 that ends the request with it. */
enum step {
    STEP_NEXT,  /* ask the next handler */
    STEP_ALLOW, /* PHASE_ACCESS only: this check passed, which is enough under "satisfy any" */
    STEP_TAKEN, /* the handler has answered, or will answer or resume later */
};

/* One of several names under which a module offers its directives, each with a configuration of its own. */
struct directive_prefix {
    const char *text;   /* such as "proxy_" */
    const char *module; /* offered only if this module is built; NULL for always */
};

struct module {
    const char *name;
    const struct directive *directives;      /* ends with {0} */
    const struct directive_prefix *prefixes; /* ends with {0}; the index is the "variant" */
    const char *const *inert_directives;     /* names accepted anywhere and documented as having no effect */
    const struct variable *variables;        /* ends with {0} */
    size_t conf_size;

    /* At load time. These may run in the master, and for a load that then fails: they change nothing outside the
     * cycle. They report through conf_error(). */
    void (*begin)(struct conf *cf);        /* before the first directive */
    void (*finish_scope)(struct conf *cf); /* for each scope and variant, after its directives, before its blocks */
    void (*finish)(struct conf *cf);       /* after everything */

    /* In the worker. */
    void (*start)(struct cycle *cycle);      /* on the control thread, before any loop sees the cycle */
    void (*loop_start)(struct cycle *cycle); /* on each loop, as the cycle becomes current */
    void (*loop_stop)(struct cycle *cycle);  /* on each loop: the next cycle has had loop_start, or the worker quits */
    void (*loop_end)(void);                  /* on each loop, before its thread ends */

    /* Handlers, filters and worker hooks run only when the configuration has one of the module's directives,
     * unless this is set. loop_end always runs. */
    bool always;
    int (*steps[PHASE_COUNT])(struct context *ctx); /* handlers for both http and stream */
    const struct http_hooks *http;
    const struct stream_hooks *stream;
};

struct module_entry {
    const struct module *module;
    unsigned *slot; /* where its configuration is in a scope; variants follow it */
};

/* Written by configure. */
extern const struct module_entry module_entries[];
extern const char *const modules_left_out[];
extern const char configure_arguments[];

/* Assigns the slots. Call it once, before the first load. */
void modules_init(void);
const struct module_entry *module_find(const char *name);
