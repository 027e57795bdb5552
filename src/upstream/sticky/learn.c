/* sticky learn: weir remembers which peer began each session. */
#include "core/hash.h"
#include "core/state.h"
#include "upstream/sticky/sticky.h"

#define DEFAULT_TIMEOUT 600000
#define MIN_ZONE_SIZE 4096
/* A session, the allocator's overhead, and its slots in a table that has just grown. */
#define SESSION_COST 256

struct session {
    struct link link;
    struct fingerprint key; /* of the group and the session's name, however long that is */
    uint64_t expires;
    uint8_t id_len;
    char id[SERVER_MAX_ID];
};

/* A state object. */
struct session_zone {
    pthread_mutex_t lock;
    struct table sessions;
    struct list by_use;
};

struct sticky_learn {
    struct sticky_method method;
    template_array create, lookup;
    struct session_zone *zone;
    size_t capacity;
    uint64_t timeout;
    bool learns_early;
};

MODULE_CONF(upstream_sticky, void)

static struct fingerprint key_of(const struct attempt *attempt, struct str name)
{
    struct fingerprint key = hash_fingerprint(name);
    key.low ^= attempt->group->identity;
    return key;
}

static void forget(struct session_zone *zone, struct session *session)
{
    table_remove(&zone->sessions, fingerprint_str(&session->key));
    link_remove(&session->link);
    free(session);
}

static void init_zone(void *state)
{
    pthread_mutex_init(&((struct session_zone *)state)->lock, NULL);
}

static void destroy_zone(void *state)
{
    struct session_zone *zone = state;
    LIST_FOR(session, &zone->by_use, struct session, link)
        free(session);
    table_clear(&zone->sessions);
    pthread_mutex_destroy(&zone->lock);
}

static const struct state_kind zone_kind = {"sticky", sizeof(struct session_zone), init_zone, destroy_zone};

static void touch(const struct sticky_learn *learn, struct session *session)
{
    session->expires = clock_now() + learn->timeout;
    link_remove(&session->link);
    list_append(&learn->zone->by_use, &session->link);
}

static struct session *find_session(const struct sticky_learn *learn, const struct fingerprint *key)
{
    struct session *session = table_get(&learn->zone->sessions, fingerprint_str(key));
    if (session && session->expires <= clock_now()) {
        forget(learn->zone, session);
        return NULL;
    }
    return session;
}

/* Drops the sessions that have gone unused the longest: all that are too many, and a few that have expired. */
static void make_room(const struct sticky_learn *learn)
{
    struct session_zone *zone = learn->zone;
    unsigned dropped = 0;
    LIST_FOR(session, &zone->by_use, struct session, link) {
        if (zone->sessions.count < learn->capacity && (session->expires > clock_now() || dropped >= 2))
            break;
        forget(zone, session);
        dropped++;
    }
}

static void remember(const struct sticky_learn *learn, struct fingerprint key, struct str id, bool may_be_new)
{
    pthread_mutex_lock(&learn->zone->lock);
    struct session *session = find_session(learn, &key);
    if (!session && may_be_new) {
        make_room(learn);
        session = NEW(struct session);
        session->key = key;
        table_put(&learn->zone->sessions, fingerprint_str(&session->key), session);
    }
    if (session) {
        session->id_len = (uint8_t)MIN(id.len, sizeof(session->id));
        memcpy(session->id, id.ptr, session->id_len);
        touch(learn, session);
    }
    pthread_mutex_unlock(&learn->zone->lock);
}

static bool find(const struct sticky_method *method, const struct attempt *attempt, struct choice *choice)
{
    const struct sticky_learn *learn = (const struct sticky_learn *)method;
    struct str name = sticky_first_value(&learn->lookup, attempt->ctx);
    if (!name.len)
        return false;
    struct fingerprint key = key_of(attempt, name);
    pthread_mutex_lock(&learn->zone->lock);
    struct session *session = find_session(learn, &key);
    if (session) {
        touch(learn, session);
        choice->wanted = pool_str(attempt->ctx->pool, str_of(session->id, session->id_len));
    }
    pthread_mutex_unlock(&learn->zone->lock);

    if (session) {
        char digest[SALTED_ID_SIZE];
        choice->wanted = pool_str(attempt->ctx->pool, salted_id(choice->wanted, choice->salt, digest));
    }
    return true;
}

static void bind_session(const struct sticky_method *method, const struct attempt *attempt, struct str id, bool is_over)
{
    const struct sticky_learn *learn = (const struct sticky_learn *)method;
    if (is_over == learn->learns_early)
        return;
    struct str name = sticky_first_value(&learn->create, attempt->ctx);
    if (name.len)
        remember(learn, key_of(attempt, name), id, true);
    else if (attempt->try->sticky == STICKY_MISS)
        remember(learn, key_of(attempt, sticky_first_value(&learn->lookup, attempt->ctx)), id, false);
}

static bool read_zone(struct conf *cf, struct sticky_learn *learn, struct str value)
{
    struct str size_text = value;
    struct str name = str_cut(&size_text, ':');
    int64_t size = size_text.len ? conf_parse_size(size_text) : -1;
    if (!name.len || size < 0)
        return conf_error(cf, "invalid zone size \"%.*s\"", STR_ARG(value));
    if (size < MIN_ZONE_SIZE)
        return conf_error(cf, "zone \"%.*s\" is too small", STR_ARG(name));
    learn->capacity = (size_t)size / SESSION_COST;

    struct table *users = cycle_shared(cf->cycle, upstream_sticky_slot, sizeof(*users));
    users->pool = cf->pool;
    const struct sticky_learn *other = table_put(users, name, learn);
    if (other && other->capacity != learn->capacity)
        return conf_error(cf, "zone \"%.*s\" is already declared with another size", STR_ARG(name));
    learn->zone = state_adopt(cf->cycle, &zone_kind, name);
    return true;
}

static bool read_parameter(struct conf *cf, struct sticky_learn *learn, struct str arg)
{
    struct str value = arg;
    if (str_skip(&value, "create="))
        return sticky_add_source(cf, &learn->create, value);
    if (str_skip(&value, "lookup="))
        return sticky_add_source(cf, &learn->lookup, value);
    if (str_skip(&value, "zone="))
        return learn->zone ? conf_error(cf, "duplicate parameter \"%.*s\"", STR_ARG(arg)) : read_zone(cf, learn, value);
    if (str_skip(&value, "timeout=")) {
        int64_t timeout = conf_parse_msec(value);
        learn->timeout = (uint64_t)timeout;
        return timeout > 0 || conf_invalid(cf, arg);
    }
    if (str_is(arg, "sync"))
        return conf_error(cf, "\"sync\" is not supported: sessions are not shared between machines");
    learn->learns_early = true;
    return str_is(arg, cf->scope->realm == REALM_HTTP ? "header" : "connect") || conf_invalid(cf, arg);
}

const struct sticky_method *sticky_learn_parse(struct conf *cf)
{
    struct sticky_learn *learn = POOL_NEW(cf->pool, struct sticky_learn);
    learn->method = (struct sticky_method){.find = find, .bind = bind_session};
    learn->timeout = DEFAULT_TIMEOUT;
    for (unsigned i = 1; i < cf->count; i++) {
        if (!read_parameter(cf, learn, cf->args[i]))
            return NULL;
    }
    const char *missing = !learn->create.count   ? "create"
                          : !learn->lookup.count ? "lookup"
                          : !learn->zone         ? "zone"
                                                 : NULL;
    if (missing)
        conf_error(cf, "\"sticky learn\" must have the \"%s\" parameter", missing);
    return missing ? NULL : &learn->method;
}
