/* Loads a cycle, and counts the references that keep it alive. */
#include "core/bundle.h"
#include "core/conf_loader.h"
#include "core/directive.h"
#include "os/clock.h"

_Thread_local struct cycle *cycle_current;
void (*cycle_reaper)(struct cycle *cycle);

static const char *copy_optional(struct pool *pool, const char *text)
{
    return text ? pool_str(pool, str_c(text)).ptr : NULL;
}

static const struct cycle_options *copy_options(struct pool *pool, const struct cycle_options *options)
{
    struct cycle_options *copy = POOL_NEW(pool, struct cycle_options);
    *copy = *options;
    copy->prefix = copy_optional(pool, options->prefix);
    copy->conf_path = copy_optional(pool, options->conf_path);
    copy->globals = copy_optional(pool, options->globals);
    copy->error_log = copy_optional(pool, options->error_log);
    return copy;
}

static struct cycle *create_cycle(const struct cycle_options *options, struct bundle *bundle)
{
    struct pool *pool = pool_create();
    struct cycle *cycle = POOL_NEW(pool, struct cycle);
    cycle->pool = pool;
    cycle->bundle = bundle;
    cycle->options = copy_options(pool, options);
    cycle->loop_count = 1;
    clock_update();
    cycle->loaded_at = clock_wall_ms();
    cycle->in_use = POOL_ARRAY(pool, bool, module_slot_count());
    cycle->shared = POOL_ARRAY(pool, void *, module_slot_count());
    cycle->private = POOL_NEW(pool, struct cycle_private);
    atomic_init(&cycle->refs, 1);
    return cycle;
}

static void create_loops(struct cycle *cycle)
{
    cycle->loops = memory_aligned(cycle->loop_count * sizeof(struct cycle_loop));
    for (unsigned i = 0; i < cycle->loop_count; i++)
        cycle->loops[i].locals = POOL_ARRAY(cycle->pool, void *, cycle->private->destructors.count + 1);
}

static struct conf_loader new_loader(struct pool *scratch)
{
    return (struct conf_loader){.scratch = scratch,
                                .files.pool = scratch,
                                .directories.pool = scratch,
                                .identities.pool = scratch,
                                .regexes.pool = scratch,
                                .message_texts.pool = scratch,
                                .literal_dollars.pool = scratch};
}

struct cycle *cycle_load(const struct cycle_options *options, struct bundle *bundle, struct conf_report *report)
{
    struct cycle *cycle = create_cycle(options, bundle);
    struct pool *scratch = pool_create();
    struct conf_loader loader = new_loader(scratch);
    struct conf cf = {.cycle = cycle, .pool = cycle->pool, .loader = &loader};
    cycle->hostname = conf_get_hostname(&cf);
    conf_read_tree(&cf);
    if (!loader.is_garbled)
        conf_apply_tree(&cf);
    conf_deliver_report(&cf, report);
    pool_destroy(scratch);
    if (conf_has_failed(&cf)) {
        cycle_destroy(cycle);
        return NULL;
    }
    create_loops(cycle);
    return cycle;
}

/* A "}" that is missing puts a directive inside the block before it. */
static struct str find_argument(const struct conf_node *first, const char *name, bool is_garbled)
{
    for (const struct conf_node *node = first; node; node = node->next)
        if (node->count && str_is(node->name, name))
            return node->args[0];
    const struct conf_node *last = first;
    while (last && last->next)
        last = last->next;
    return last && is_garbled ? find_argument(last->children, name, true) : STR_NULL;
}

struct str cycle_peek(const struct cycle_options *options, const char *name, struct pool *pool)
{
    struct cycle *cycle = create_cycle(options, bundle_create());
    struct conf_loader loader = new_loader(cycle->pool);
    conf_read_tree(&(struct conf){.cycle = cycle, .pool = cycle->pool, .loader = &loader});
    struct str found = find_argument(loader.top, name, loader.is_garbled);
    found = found.ptr ? pool_str(pool, found) : STR_NULL;
    cycle_destroy(cycle);
    return found;
}

void cycle_dump(const struct cycle *cycle, FILE *out)
{
    ARRAY_FOR(file, &cycle->private->files) {
        fprintf(out, "# configuration file %s:\n", (*file)->path.ptr);
        fwrite((*file)->content.ptr, 1, (*file)->content.len, out);
        fputc('\n', out);
    }
}

void cycle_destroy(struct cycle *cycle)
{
    struct bundle *bundle = cycle->bundle;
    struct cycle_loop *loops = cycle->loops;
    pool_destroy(cycle->pool);
    free(loops);
    bundle_destroy(bundle);
}

struct cycle *cycle_share(struct cycle *cycle)
{
    atomic_fetch_add_explicit(&cycle->refs, 1, memory_order_relaxed);
    return cycle;
}

void cycle_unshare(struct cycle *cycle)
{
    if (atomic_fetch_sub_explicit(&cycle->refs, 1, memory_order_acq_rel) != 1)
        return;
    if (cycle_reaper)
        cycle_reaper(cycle);
    else
        cycle_destroy(cycle);
}

struct cycle *cycle_hold(struct cycle *cycle)
{
    if (UNLIKELY(cycle->loops[thread_loop_index].refs++ == 0))
        cycle_share(cycle);
    return cycle;
}

static void destroy_locals(const struct cycle *cycle)
{
    for (unsigned index = (unsigned)cycle->private->destructors.count; index-- > 0;) {
        local_destructor *destroy = cycle->private->destructors.items[index];
        void *local = *cycle_local(cycle, index);
        *cycle_local(cycle, index) = NULL;
        if (local && destroy)
            destroy(local);
    }
}

/* The last reference stands while the locals are destroyed, so a destructor may hold and release the cycle. */
void cycle_release(struct cycle *cycle)
{
    struct cycle_loop *loop = &cycle->loops[thread_loop_index];
    if (UNLIKELY(loop->refs == 1))
        destroy_locals(cycle);
    if (UNLIKELY(--loop->refs == 0))
        cycle_unshare(cycle);
}

void *cycle_shared(struct cycle *cycle, unsigned slot, size_t size)
{
    if (!cycle->shared[slot])
        cycle->shared[slot] = pool_alloc(cycle->pool, size);
    return cycle->shared[slot];
}

unsigned cycle_reserve_local(struct cycle *cycle, void (*destroy)(void *local))
{
    assert(!cycle->loops);
    *ARRAY_PUSH(cycle->pool, &cycle->private->destructors) = destroy;
    return (unsigned)cycle->private->destructors.count - 1;
}
