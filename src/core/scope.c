/* Builds the tree of scopes, and copies a module's settings into a scope when it first changes them. */
#include "core/conf_loader.h"
#include "core/directive.h"
#include "core/hash.h"

/* The first directive of one row in a scope. */
struct scope_setting {
    const struct conf_node *node;
    const struct directive *row;
    unsigned slot;
    struct scope_setting *next;
};

struct growing_scope {
    struct scope scope;
    struct scope *last_child;
};

static size_t conf_size_of(unsigned slot)
{
    const struct module_entry *entry = module_entries;
    while (entry[1].module && *entry[1].slot <= slot)
        entry++;
    return entry->module->conf_size;
}

static void *copy_of(struct pool *pool, const void *memory, size_t size)
{
    return memcpy(pool_raw(pool, size), memory, size);
}

struct scope *scope_create_root(struct conf *cf)
{
    struct scope *root = &POOL_NEW(cf->pool, struct growing_scope)->scope;
    root->level = IN_MAIN;
    root->confs = POOL_ARRAY(cf->pool, void *, module_slot_count());
    for (unsigned slot = 0; slot < module_slot_count(); slot++)
        if (conf_size_of(slot))
            root->confs[slot] = pool_alloc(cf->pool, conf_size_of(slot));
    return root;
}

void scope_keep_defaults(struct conf *cf)
{
    struct conf_loader *loader = cf->loader;
    void *const *confs = cf->cycle->root->confs;
    loader->defaults = POOL_ARRAY(loader->scratch, void *, module_slot_count());
    for (unsigned slot = 0; slot < module_slot_count(); slot++)
        if (confs[slot])
            loader->defaults[slot] = copy_of(loader->scratch, confs[slot], conf_size_of(slot));
}

void scope_inherit(struct conf *cf, struct scope *scope)
{
    scope->confs = copy_of(cf->pool, scope->parent->confs, module_slot_count() * sizeof(void *));
    if (scope->level & (IN_SERVER_IF | IN_LOCATION_IF | IN_LIMIT_EXCEPT))
        return;
    ARRAY_FOR(offer, directives_local()) {
        unsigned slot = (*offer)->slot;
        const struct conf_value *value = &(*offer)->row->value;
        const char *initial = (const char *)cf->loader->defaults[slot] + value->offset;
        if (memcmp((const char *)scope->confs[slot] + value->offset, initial, value->size) != 0)
            memcpy((char *)conf_edit(cf, scope, slot) + value->offset, initial, value->size);
    }
}

bool conf_owns(const struct scope *scope, unsigned slot)
{
    return !scope->parent || scope->confs[slot] != scope->parent->confs[slot];
}

void *conf_edit(struct conf *cf, struct scope *scope, unsigned slot)
{
    if (scope->confs[slot] && !conf_owns(scope, slot))
        scope->confs[slot] = copy_of(cf->pool, scope->confs[slot], conf_size_of(slot));
    return scope->confs[slot];
}

/* A server block has no arguments: its first name and its first address stand in for them. */
static uint64_t mix_first_argument(uint64_t identity, const struct conf_node *block, const char *name)
{
    for (const struct conf_node *child = block->children; child; child = child->next)
        if (child->count && str_is(child->name, name))
            return hash_stable(child->args[0], identity);
    return identity;
}

static uint64_t identify(struct conf *cf, enum level level)
{
    const struct conf_node *block = cf->node;
    uint64_t identity = hash_stable(block->name, cf->scope->identity);
    for (unsigned i = 0; i < block->count; i++)
        identity = hash_stable(block->args[i], identity);
    if (level & (IN_SERVER | IN_STREAM_SERVER))
        identity = mix_first_argument(mix_first_argument(identity, block, "server_name"), block, "listen");

    /* Blocks that read alike are told apart by their order. */
    struct conf_loader *loader = cf->loader;
    struct str key = str_of((const char *)&identity, sizeof(identity));
    uint64_t *twins = table_get(&loader->identities, key);
    if (twins)
        return hash_stable(key, ++*twins);
    table_put(&loader->identities, pool_str(loader->scratch, key), POOL_NEW(loader->scratch, uint64_t));
    return identity;
}

struct scope *conf_open_block(struct conf *cf, enum level level)
{
    struct scope *scope = &POOL_NEW(cf->pool, struct growing_scope)->scope;
    scope->parent = cf->scope;
    scope->level = level;
    scope->realm = level & (IN_STREAM_ANY | IN_STREAM_UPSTREAM) ? REALM_STREAM : REALM_HTTP;
    scope->node = cf->node;
    scope->identity = identify(cf, level);
    if (level & (IN_HTTP | IN_STREAM))
        cf->cycle->realms[scope->realm] = scope;

    struct growing_scope *parent = CONTAINER_OF(cf->scope, struct growing_scope, scope);
    if (parent->last_child)
        parent->last_child->next_sibling = scope;
    else
        parent->scope.first_child = scope;
    parent->last_child = scope;
    return scope;
}

enum scope_novelty scope_note_directive(struct conf *cf, unsigned slot)
{
    const struct directive *row = cf->directive;
    enum scope_novelty novelty = FIELD_IS_NEW;
    struct scope_setting **link = &cf->scope->settings;
    for (; *link; link = &(*link)->next) {
        const struct scope_setting *given = *link;
        if (given->slot != slot)
            continue;
        if (given->row == row)
            return ROW_IS_REPEATED;
        if (given->row->value.size && given->row->value.offset == row->value.offset)
            novelty = ROW_IS_NEW;
    }
    *link = POOL_NEW(cf->pool, struct scope_setting);
    **link = (struct scope_setting){cf->node, row, slot};
    return novelty;
}

const struct conf_node *conf_given(const struct scope *scope, const char *name)
{
    struct str wanted = str_c(name);
    for (const struct scope_setting *given = scope->settings; given; given = given->next)
        if (str_eq(given->node->name, wanted))
            return given->node;
    return NULL;
}

const struct conf_node *conf_inherited(const struct scope *scope, const char *name)
{
    const struct conf_node *node = NULL;
    for (; scope && !node; scope = scope->parent)
        node = conf_given(scope, name);
    return node;
}
