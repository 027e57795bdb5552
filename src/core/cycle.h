/* A cycle is one loaded configuration: immutable, pool-allocated and reference-counted. */
#pragma once

#include "core/array.h"
#include "core/list.h"
#include "core/module.h"
#include "core/pool.h"
#include "core/scope.h"
#include "os/memory.h"
#include "os/thread.h"

#include <stdatomic.h>
#include <stdio.h>

struct bundle;

/* What the command line says about a load. */
struct cycle_options {
    const char *prefix;    /* absolute, ending in a slash */
    const char *conf_path; /* absolute */
    const char *globals;   /* -g, or NULL */
    const char *error_log; /* -e, or NULL */
    bool testing;          /* -t: warn about traps too, and leave listening ports alone if they are in use */
    bool inspecting;       /* -s or --explain: open, bind and create nothing */
};

/* A cycle's share of one loop, which only that loop touches. */
struct cycle_loop {
    _Alignas(CACHE_LINE) size_t refs;
    struct list contexts; /* the requests and sessions that run on this cycle */
    void **locals;
};

struct cycle {
    struct pool *pool;
    struct bundle *bundle;
    const struct cycle_options *options;
    struct scope *root;
    struct scope *realms[REALM_COUNT]; /* the http and stream blocks, or NULL */
    unsigned loop_count;               /* known once the main block's directives are applied */
    uint64_t generation;               /* from 1; the caller of cycle_load() sets it */
    uint64_t loaded_at;                /* wall milliseconds */
    struct str hostname;
    str_array directories; /* from conf_make_directory(), for the master to create; complete when finish hooks run */
    bool *in_use;          /* by slot; see module.always */
    void **shared;         /* by slot; see cycle_shared() */
    struct variables *variables[REALM_COUNT];
    struct cycle_loop *loops;
    struct cycle_private *private;
    atomic_uint refs;
};

/* Loads a configuration and takes over `bundle`. Errors and warnings are appended to `report`, one to an entry.
 * Returns NULL, having destroyed the bundle, if there was an error. The caller has the one shared reference. */
struct conf_report;
struct cycle *cycle_load(const struct cycle_options *options, struct bundle *bundle, struct conf_report *report);

/* The argument of the first directive called `name`, in `pool`, or STR_NULL. It only reads the files, and looks at
 * whatever can be made of them, so it works on a configuration that does not load. */
struct str cycle_peek(const struct cycle_options *options, const char *name, struct pool *pool);

/* Writes every configuration file, as -T does. */
void cycle_dump(const struct cycle *cycle, FILE *out);

/* References for any thread. The last one destroys the cycle, through cycle_reaper if that is set. */
struct cycle *cycle_share(struct cycle *cycle);
void cycle_unshare(struct cycle *cycle);
void cycle_destroy(struct cycle *cycle);
extern void (*cycle_reaper)(struct cycle *cycle);

/* The cycle that new work on this loop starts with. The loop holds it. */
extern _Thread_local struct cycle *cycle_current;

/* Cheap references for a loop's thread, to be released on the same loop. */
struct cycle *cycle_hold(struct cycle *cycle);
void cycle_release(struct cycle *cycle);

/* A module's data for the whole cycle, as opposed to a scope: zeroed at first use, which is at load time. */
void *cycle_shared(struct cycle *cycle, unsigned slot, size_t size);

/* A pointer for each loop, such as an interpreter or a buffer. Reserve it at load time; `destroy` gets any
 * value but NULL, on that loop, when the loop releases its last reference to the cycle. */
unsigned cycle_reserve_local(struct cycle *cycle, void (*destroy)(void *local));

static inline void **cycle_local(const struct cycle *cycle, unsigned index)
{
    return &cycle->loops[thread_loop_index].locals[index];
}
