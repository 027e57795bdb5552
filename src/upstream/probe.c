/* Runs each probe against each peer of its group, on one loop, and turns the results into verdicts. */
#include "upstream/probe.h"

#include "core/hash.h"
#include "upstream/health.h"

#define DEFAULT_INTERVAL 5000
#define MIN_TIMEOUT 5000
/* Peers are probed in batches this many milliseconds apart, so that a large group causes few wake-ups and no burst. */
#define BATCH_SPACING 32

struct probes {
    ARRAY(const struct probe *) all;
    unsigned runners; /* a local of the cycle: a list of them */
};

struct runner {
    struct link link;
    const struct probe *probe;
    struct upstream_state *state;
    struct peers_watch *watch;
    struct list targets;
    struct log log;
};

struct target {
    struct probe_run run;
    struct link link;
    struct runner *runner;
    struct peer *peer;  /* held */
    struct timer timer; /* for the next run, or for the end of this one's time */
    uint64_t due;
    bool is_running;
};

MODULE_CONF(upstream_probe, void)

void probe_init(struct conf *cf, struct probe *probe, const struct probe_kind *kind)
{
    *probe =
        (struct probe){kind, cf->args[0], cf->scope, cf->node, .fails = 1, .passes = 1, .interval = DEFAULT_INTERVAL};
    conf_use_module(cf, upstream_probe_slot);
    if (!probe->name.len || str_find_char(probe->name, '=') >= 0)
        conf_error(cf, "the first argument of \"upstream_probe\" is its name, not \"%.*s\"", STR_ARG(probe->name));
}

static bool read_count(struct str value, uint32_t most, uint32_t *count)
{
    int64_t number = str_to_number(value);
    *count = (uint32_t)number;
    return number >= 1 && number <= most;
}

static bool read_time(struct str value, uint64_t *time)
{
    int64_t ms = conf_parse_msec(value);
    *time = (uint64_t)ms;
    return ms > 0;
}

static bool read_parameter(struct probe *probe, struct str value)
{
    static const struct conf_name modes[] = {
        {"always", PROBE_ALWAYS}, {"idle", PROBE_IDLE}, {"onfail", PROBE_ONFAIL}, {0}};
    if (str_skip(&value, "interval="))
        return read_time(value, &probe->interval);
    if (str_skip(&value, "timeout="))
        return read_time(value, &probe->timeout);
    if (str_skip(&value, "fails="))
        return read_count(value, INT32_MAX, &probe->fails);
    if (str_skip(&value, "passes="))
        return read_count(value, INT32_MAX, &probe->passes);
    if (str_skip(&value, "port=")) {
        uint32_t port;
        bool is_valid = read_count(value, UINT16_MAX, &port);
        probe->port = (uint16_t)port;
        return is_valid;
    }
    if (str_skip(&value, "mode=")) {
        const struct conf_name *mode = conf_find_name(modes, value);
        probe->mode = mode ? mode->value : PROBE_ALWAYS;
        return mode != NULL;
    }
    probe->rule.essential = true;
    return str_is(value, "essential");
}

bool probe_set(struct conf *cf, struct probe *probe, struct str parameter)
{
    struct str value = parameter;
    if (str_skip(&value, "test=") && value.len) {
        probe->test = template_compile(cf, value);
        return probe->test != NULL;
    }
    return read_parameter(probe, parameter) || conf_invalid(cf, parameter);
}

static struct probes *probes_of(struct cycle *cycle)
{
    return cycle_shared(cycle, upstream_probe_slot, sizeof(struct probes));
}

/* The index of the rule with this key, or their count. */
static size_t find_rule(const probe_rule_array *rules, uint64_t key)
{
    size_t index = 0;
    while (index < rules->count && rules->items[index].key != key)
        index++;
    return index;
}

void probe_attach(struct conf *cf, struct probe *probe, const struct upstream *group, uint64_t patience)
{
    probe_rule_array *rules = &group->plan->probes;
    probe->group = group;
    if (!probe->timeout)
        probe->timeout = MIN(MAX(probe->interval, MIN_TIMEOUT), patience * 2);
    probe->rule.key = hash_stable(probe->name, 0);
    while (find_rule(rules, probe->rule.key) < rules->count)
        probe->rule.key++;
    *ARRAY_PUSH(cf->pool, rules) = probe->rule;
    *ARRAY_PUSH(cf->pool, &probes_of(cf->cycle)->all) = probe;
}

/* Under the lock. NULL if the peer has left the group, or a reload has removed the probe. */
static struct probe_score *score_of(const struct runner *runner, const struct peer *peer)
{
    const probe_rule_array *rules = &runner->state->roster->settings.probes;
    size_t index = find_rule(rules, runner->probe->rule.key);
    return peer->seat && index < rules->count ? &peer->scores[index] : NULL;
}

static void count_pass(const struct runner *runner, struct peer *peer, struct probe_score *score)
{
    const struct probe *probe = runner->probe;
    score->fails = 0;
    if (score->verdict == VERDICT_HEALTHY || ++score->passes < probe->passes)
        return;
    if (score->verdict == VERDICT_CHECKING)
        log_error(&runner->log, LEVEL_NOTICE, 0, "upstream server has passed probe \"%.*s\": %.*s in \"%.*s\"",
                  STR_ARG(probe->name), STR_ARG(peer->destination.name), STR_ARG(probe->group->name));
    score->verdict = VERDICT_HEALTHY;
    if (health_verdict(runner->state->roster, peer) != VERDICT_UNHEALTHY) {
        peer->health.fails = 0;
        if (!peer->health.has_fallen)
            snprintf(peer->reason, sizeof(peer->reason), "probe \"%.*s\" passed", STR_ARG(probe->name));
    }
    health_review(runner->state->roster, peer->seat, &runner->log);
    queue_serve(runner->state);
}

static void count_failure(const struct runner *runner, struct peer *peer, struct probe_score *score,
                          const char *problem)
{
    const struct probe *probe = runner->probe;
    peer->statistics.probe_fails++;
    score->passes = 0;
    score->fails += score->fails < probe->fails;
    bool is_news = score->verdict != VERDICT_UNHEALTHY;
    if (is_news && (score->fails < probe->fails || peer->health.ill_since))
        log_error(&runner->log, LEVEL_WARN, 0, "probe \"%.*s\" of %.*s in \"%.*s\" failed: %s", STR_ARG(probe->name),
                  STR_ARG(peer->destination.name), STR_ARG(probe->group->name), problem);
    if (is_news && score->fails < probe->fails)
        return;
    score->verdict = VERDICT_UNHEALTHY;
    struct text reason = TEXT_ON(peer->reason, NULL);
    text_printf(&reason, "probe \"%.*s\" failed: %s", STR_ARG(probe->name), problem);
    text_str(&reason);
    health_review(runner->state->roster, peer->seat, &runner->log);
}

static void wait_for_next_run(struct target *target)
{
    target->due = MAX(target->due + target->run.probe->interval, clock_now());
    timer_set(&target->timer, target->due - clock_now());
}

/* `problem` is NULL for a pass. */
static void conclude(struct probe_run *run, const char *problem)
{
    struct target *target = CONTAINER_OF(run, struct target, run);
    const struct runner *runner = target->runner;
    struct peer *peer = target->peer;
    target->is_running = false;
    wait_for_next_run(target);

    peers_lock(runner->state);
    struct probe_score *score = score_of(runner, peer);
    if (score) {
        score->probed_at = clock_now();
        peer->statistics.probes++;
        peer->statistics.last_probe = clock_wall_ms();
        if (problem)
            count_failure(runner, peer, score, problem);
        else
            count_pass(runner, peer, score);
    }
    peers_unlock(runner->state);
}

void probe_passed(struct probe_run *run)
{
    conclude(run, NULL);
}

void probe_failed(struct probe_run *run, const char *format, ...)
{
    char buffer[PEER_REASON_SIZE];
    struct text problem = TEXT_ON(buffer, NULL);
    va_list args;
    va_start(args, format);
    text_vprintf(&problem, format, args);
    va_end(args);
    conclude(run, text_str(&problem).ptr);
}

void probe_judge(struct probe_run *run, struct context *ctx)
{
    struct str value = template_eval(run->probe->test, ctx);
    if (str_is_true(value))
        probe_passed(run);
    else
        probe_failed(run, "test=%.*s is \"%.*s\"", STR_ARG(run->probe->test->source), STR_ARG(value));
}

static bool needs_probe(const struct target *target)
{
    const struct runner *runner = target->runner;
    const struct peer *peer = target->peer;
    peers_lock(runner->state);
    bool needs = score_of(runner, peer) && !peer->seat->server->down;
    if (needs && runner->probe->mode != PROBE_ALWAYS && health_verdict(runner->state->roster, peer) == VERDICT_HEALTHY)
        needs = runner->probe->mode == PROBE_IDLE && time_since(peer->selected_at) >= runner->probe->interval;
    peers_unlock(runner->state);
    return needs;
}

static void on_timer(struct timer *timer)
{
    struct target *target = CONTAINER_OF(timer, struct target, timer);
    const struct probe *probe = target->run.probe;
    if (target->is_running) {
        probe->kind->cancel(&target->run);
        probe_failed(&target->run, "timed out after %llu ms", (unsigned long long)probe->timeout);
    } else if (needs_probe(target)) {
        target->is_running = true;
        timer_set(timer, probe->timeout);
        probe->kind->start(&target->run);
    } else {
        wait_for_next_run(target);
    }
}

static void add_target(struct runner *runner, struct peer *peer, uint64_t delay)
{
    const struct probe *probe = runner->probe;
    const struct probe_score *score = score_of(runner, peer);
    struct target *target = NEW(struct target);
    *target = (struct target){{probe, peer->destination}, .runner = runner, .peer = peer, .timer.fire = on_timer};
    if (probe->port && peer->destination.addr.any.sa_family != AF_UNIX)
        addr_set_port(&target->run.destination.addr, probe->port);
    peer->holds++;
    list_append(&runner->targets, &target->link);

    /* A reload does not hurry the next run. */
    uint64_t due = score && score->probed_at ? score->probed_at + probe->interval : 0;
    target->due = MAX(due - due % BATCH_SPACING, clock_now() + delay);
    timer_set(&target->timer, target->due - clock_now());
}

static void remove_target(struct target *target)
{
    if (target->is_running)
        target->run.probe->kind->cancel(&target->run);
    timer_stop(&target->timer);
    link_remove(&target->link);
    peer_drop(target->runner->state, target->peer);
    free(target);
}

/* Gives each peer that the group has now one target. */
static void update_targets(void *owner)
{
    struct runner *runner = owner;
    struct list departed = {0};
    peers_lock(runner->state);
    const struct roster *roster = runner->state->roster;
    bool *is_covered = memory_zeroed(roster->count + 1);
    LIST_FOR(target, &runner->targets, struct target, link) {
        if (target->peer->seat) {
            is_covered[target->peer->seat - roster->seats] = true;
        } else {
            link_remove(&target->link);
            list_append(&departed, &target->link);
        }
    }
    uint64_t spread = MIN(runner->probe->interval, roster->count), added = 0;
    for (uint32_t i = 0; i < roster->count; i++) {
        if (!is_covered[i])
            add_target(runner, roster->seats[i].peer, added++ * spread / roster->count / BATCH_SPACING * BATCH_SPACING);
    }
    peers_unlock(runner->state);
    free(is_covered);
    LIST_FOR(target, &departed, struct target, link)
        remove_target(target);
}

static void begin(struct conf *cf)
{
    probes_of(cf->cycle)->runners = cycle_reserve_local(cf->cycle, free);
}

static void loop_start(struct cycle *cycle)
{
    struct list *runners = NEW(struct list);
    *cycle_local(cycle, probes_of(cycle)->runners) = runners;
    ARRAY_FOR(probe, &probes_of(cycle)->all) {
        if (!upstream_is_at_home((*probe)->group, cycle))
            continue;
        struct runner *runner = NEW(struct runner);
        *runner = (struct runner){.probe = *probe, .state = (*probe)->group->state, .log.scope = (*probe)->scope};
        runner->watch = peers_watch_start(runner->state, update_targets, runner);
        list_append(runners, &runner->link);
        update_targets(runner);
    }
}

static void loop_stop(struct cycle *cycle)
{
    struct list *runners = *cycle_local(cycle, probes_of(cycle)->runners);
    LIST_FOR(runner, runners, struct runner, link) {
        LIST_FOR(target, &runner->targets, struct target, link)
            remove_target(target);
        peers_watch_stop(runner->watch);
        link_remove(&runner->link);
        free(runner);
    }
}

const struct module upstream_probe_module = {
    .name = "upstream_probe",
    .begin = begin,
    .loop_start = loop_start,
    .loop_stop = loop_stop,
};
