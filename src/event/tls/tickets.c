/* The keys of session tickets, and their rotation. */
#include "event/tls/tickets.h"

#include "core/state.h"
#include "event/tls/material.h"
#include "os/random.h"

#include <pthread.h>

#define ROTATION_MS (3600 * UINT64_C(1000))
#define MAX_RING_KEYS (7 * 24 + 1)

struct ticket_ring {
    pthread_mutex_t lock;
    size_t count;
    struct ticket_key keys[MAX_RING_KEYS]; /* the newest first */
};

bool ticket_key_parse(struct ticket_key *key, struct str bytes, bool in_nghttpx_order)
{
    if (bytes.len != 48 && bytes.len != 80)
        return false;
    *key = (struct ticket_key){.size = (bytes.len - TICKET_NAME_SIZE) / 2};
    bool has_hmac_first = bytes.len == 80 && !in_nghttpx_order;
    memcpy(key->name, bytes.ptr, TICKET_NAME_SIZE);
    memcpy(has_hmac_first ? key->hmac : key->aes, bytes.ptr + TICKET_NAME_SIZE, key->size);
    memcpy(has_hmac_first ? key->aes : key->hmac, bytes.ptr + TICKET_NAME_SIZE + key->size, key->size);
    return true;
}

bool ticket_set_key_file(struct conf *cf, void *field)
{
    bool is_nghttpx = cf->count > 1 && str_is(cf->args[1], "format=nghttpx");
    if (cf->count > 1 && !is_nghttpx && !str_is(cf->args[1], "format=nginx"))
        return conf_invalid(cf, cf->args[1]);
    const struct tls_file *file = tls_file_load(cf, cf->args[0], "ticket key");
    struct ticket_key key;
    if (!file)
        return false;
    if (!ticket_key_parse(&key, file->bytes, is_nghttpx))
        return conf_error(cf, "\"%s\" must be 48 or 80 bytes", file->path.ptr);
    *ARRAY_PUSH(cf->pool, (ticket_key_array *)field) = key;
    return true;
}

static void init_ring(void *state)
{
    pthread_mutex_init(&((struct ticket_ring *)state)->lock, NULL);
}

static void destroy_ring(void *state)
{
    struct ticket_ring *ring = state;
    pthread_mutex_destroy(&ring->lock);
    explicit_bzero(ring->keys, sizeof(ring->keys));
}

struct ticket_ring *ticket_ring_adopt(struct cycle *cycle, struct str name)
{
    static const struct state_kind kind = {"ssl ticket keys", sizeof(struct ticket_ring), init_ring, destroy_ring};
    return state_adopt(cycle, &kind, name);
}

void ticket_ring_replace(struct ticket_ring *ring, const struct ticket_key *keys, size_t count)
{
    pthread_mutex_lock(&ring->lock);
    explicit_bzero(ring->keys, sizeof(ring->keys));
    ring->count = MIN(count, MAX_RING_KEYS);
    for (size_t i = 0; i < ring->count; i++)
        ring->keys[i] = keys[i];
    pthread_mutex_unlock(&ring->lock);
}

/* A key seals for an hour, and is wiped once the last session that it sealed has ended. */
static void rotate(struct ticket_ring *ring, time_t longest_session)
{
    uint64_t lifetime = ROTATION_MS + (uint64_t)longest_session * 1000;
    while (ring->count && ring->keys[ring->count - 1].born + lifetime < clock_now())
        explicit_bzero(&ring->keys[--ring->count], sizeof(ring->keys[0]));
    if (ring->count && clock_now() < ring->keys[0].born + ROTATION_MS)
        return;
    ring->count = MIN(ring->count + 1, MAX_RING_KEYS);
    memmove(&ring->keys[1], &ring->keys[0], (ring->count - 1) * sizeof(ring->keys[0]));
    random_bytes(&ring->keys[0], sizeof(ring->keys[0]));
    ring->keys[0].size = sizeof(ring->keys[0].aes);
    ring->keys[0].born = clock_now();
}

/* A NULL name asks for the first key. Returns the key's position, or -1. */
static ssize_t pick(const struct ticket_key *keys, size_t count, const uint8_t *name, struct ticket_key *key)
{
    for (size_t i = 0; i < count; i++) {
        if (!name || memcmp(keys[i].name, name, TICKET_NAME_SIZE) == 0) {
            *key = keys[i];
            return (ssize_t)i;
        }
    }
    return -1;
}

static ssize_t look_up(const struct cycle *cycle, const struct ssl_conf *conf, const uint8_t *name,
                       struct ticket_key *key)
{
    if (conf->ticket_keys.count)
        return pick(conf->ticket_keys.items, conf->ticket_keys.count, name, key);
    ssize_t position = -1;
    if (conf->ticket_feed) {
        struct ticket_ring *fed = ticket_feed_ring(conf->ticket_feed);
        pthread_mutex_lock(&fed->lock);
        position = pick(fed->keys, fed->count, name, key);
        pthread_mutex_unlock(&fed->lock);
    }
    if (position < 0) {
        struct ticket_ring *own = tls_loaded(cycle)->ticket_ring;
        pthread_mutex_lock(&own->lock);
        rotate(own, tls_loaded(cycle)->longest_session);
        position = pick(own->keys, own->count, name, key);
        pthread_mutex_unlock(&own->lock);
    }
    return position;
}

struct ticket_key ticket_key_current(const struct cycle *cycle, const struct ssl_conf *conf)
{
    struct ticket_key key = {0};
    look_up(cycle, conf, NULL, &key);
    return key;
}

bool ticket_key_find(const struct cycle *cycle, const struct ssl_conf *conf, const uint8_t name[TICKET_NAME_SIZE],
                     struct ticket_key *key, bool *is_current)
{
    ssize_t position = look_up(cycle, conf, name, key);
    *is_current = position == 0;
    return position >= 0;
}
