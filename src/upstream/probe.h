/* Active health probes. This schedules them and keeps their verdicts; a realm says how one is carried out. */
#pragma once

#include "upstream/group.h"

enum probe_mode { PROBE_ALWAYS, PROBE_IDLE, PROBE_ONFAIL };

/* One probe of one peer. It belongs to the loop that the peer's group has its home on. */
struct probe_run {
    const struct probe *probe;
    struct destination destination; /* with the probe's port */
    void *state;                    /* the realm's */
};

struct probe_kind {
    /* Begins, and calls probe_passed() or probe_failed() once, perhaps before it returns. */
    void (*start)(struct probe_run *run);
    /* Stops a run that has not ended: it is out of time, or no longer wanted. No call follows. */
    void (*cancel)(struct probe_run *run);
};

/* An upstream_probe directive. A realm embeds it beside its own parameters. */
struct probe {
    const struct probe_kind *kind;
    struct str name;
    const struct scope *scope;
    const struct conf_node *node;
    const struct template *test;
    enum probe_mode mode;
    uint16_t port;
    uint32_t fails, passes;
    uint64_t interval;
    uint64_t timeout; /* for a whole run; 0 until probe_attach() unless it is given */
    struct probe_rule rule;
    const struct upstream *group;
};

/* In the directive's setter: sets the defaults, and the name from the first argument. */
void probe_init(struct conf *cf, struct probe *probe, const struct probe_kind *kind);
/* Takes a parameter that the realms share. Returns false after conf_error(). */
bool probe_set(struct conf *cf, struct probe *probe, struct str parameter);
/* From a finish hook: has it probe this group. `patience` is how long the realm waits for a silent peer. */
void probe_attach(struct conf *cf, struct probe *probe, const struct upstream *group, uint64_t patience);

void probe_passed(struct probe_run *run);
void probe_failed(struct probe_run *run, const char *format, ...) PRINTF(2, 3);
/* Passes or fails the run as the probe's `test` says. */
void probe_judge(struct probe_run *run, struct context *ctx);
