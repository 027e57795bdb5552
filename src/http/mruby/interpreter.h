/* One mruby interpreter with a cycle's scripts in it. It belongs to one thread.
 *
 * mruby raises by longjmp, whenever it allocates. So code that it calls owns nothing but pool memory, and all other
 * code enters it through interpreter_try(). */
#pragma once

#include "core/array.h"
#include "core/text.h"

#include <mruby.h>

struct conf_node;

struct script {
    unsigned index;
    struct str path, source;
    struct str bytecode; /* absent if it is optional and has failed */
    bool is_optional;
    const struct conf_node *node;
};

/* A constant or method that a script defines at its top level. */
struct top_name {
    mrb_sym name;
    bool is_method;
    mrb_value value;
};

typedef ARRAY(struct top_name) top_name_array;

/* A script as evaluated in one interpreter. */
struct app {
    mrb_value object;
    bool is_ready, has_request_hook, has_response_hook;
    top_name_array names;
};

/* What one request may have in the interpreter. Those before OBJECT_CTX point back at it. */
enum object { OBJECT_ENV, OBJECT_REQUEST, OBJECT_RESPONSE, OBJECT_VARIABLES, OBJECT_CTX, OBJECT_FIBER, OBJECT_KINDS };

struct interpreter {
    mrb_state *mrb;
    struct pool *pool;
    size_t used, limit;
    uintptr_t stack_floor; /* in a task, the address below which the C stack is too deep; otherwise 0 */
    bool was_too_deep;
    struct RClass *module, *classes[OBJECT_CTX];
    mrb_func_t initialize_fiber; /* mruby's own */
    mrb_sym resume, done, on_req, on_resp;
    bool needs_fibers; /* a script has the word "fetch"; otherwise hooks are spared the cost */
    top_name_array builtins;
    struct app *apps;         /* by script index */
    const struct app *active; /* whose top-level names are in place */
    struct call *running;
    /* An Array that keeps objects from the collector: an idle fiber, then OBJECT_KINDS places for each seat. */
    mrb_value roots;
    unsigned seat_count, busy_fibers;
    ARRAY(unsigned) free_seats;
};

/* It may use `limit` bytes. */
struct interpreter *interpreter_create(size_t limit, size_t script_count);
void interpreter_destroy(struct interpreter *interpreter);

typedef void interpreter_task(struct interpreter *interpreter, void *data);

/* Runs `task`. Returns absent, or in `pool` the exception that it raised, with its backtrace. */
struct str interpreter_try(struct interpreter *interpreter, interpreter_task *task, void *data, struct pool *pool);

/* These two return absent, or in `pool` what is wrong, with the file and line. The bytecode goes there too. */
struct str interpreter_compile(struct interpreter *interpreter, struct script *script, struct pool *pool);
struct str interpreter_evaluate(struct interpreter *interpreter, const struct script *script, struct pool *pool);

/* In a task: puts the app's top-level names in place, so that each script may have its own `App`. */
void interpreter_activate(struct interpreter *interpreter, const struct app *app);

static inline struct interpreter *interpreter_of(const mrb_state *mrb)
{
    return mrb->ud;
}
