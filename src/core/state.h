/* Run-time state that outlives a reload: named objects that each cycle adopts from the one before. */
#pragma once

#include "core/cycle.h"

struct state_kind {
    const char *name;
    size_t size;
    void (*init)(void *state);    /* optional; the memory is zeroed and starts on a cache line */
    void (*destroy)(void *state); /* optional; runs on any thread, once nothing holds the object */
};

/* At load time: returns the object of this kind and name, creating it if no cycle has one, and holds it for
 * `cycle`. The load may yet fail, so apply edited settings to the object in the module's start hook. */
void *state_adopt(struct cycle *cycle, const struct state_kind *kind, struct str name);

/* Further references, for work that outlives a cycle. Any thread may call. */
void state_hold(void *state);
void state_release(void *state);
struct str state_name(const void *state);
