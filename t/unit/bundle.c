/* A bundle records once, crosses a socket whole, and replays nothing else. */
#include "core/bundle.h"

#include <errno.h>
#include <pthread.h>
#include <setjmp.h>
#include <stdarg.h>
#include <sys/eventfd.h>
#include <sys/resource.h>
#include <sys/socket.h>
#include <unistd.h>

#include <cmocka.h>

#define LARGE_SIZE ((size_t)3 << 20)

static unsigned productions;

static void produce_large(struct bundle_item *item, struct pool *pool, const void *argument)
{
    (void)argument;
    char *bytes = pool_alloc(pool, LARGE_SIZE + 1);
    for (size_t i = 0; i < LARGE_SIZE; i++)
        bytes[i] = (char)(i % 251);
    *item = (struct bundle_item){str_of(bytes, LARGE_SIZE), -1, EAGAIN};
    productions++;
}

static void produce_counter(struct bundle_item *item, struct pool *pool, const void *number)
{
    (void)pool;
    item->fd = eventfd(*(const unsigned *)number, EFD_CLOEXEC);
}

static struct str key_of(const unsigned *number)
{
    return str_of((const char *)number, sizeof(*number));
}

struct sending {
    const struct bundle *bundle;
    int socket;
    bool was_sent;
};

static void *send_bundle(void *argument)
{
    struct sending *sending = argument;
    sending->was_sent = bundle_send(sending->bundle, sending->socket);
    return NULL;
}

static struct bundle *carry(const struct bundle *bundle, int type)
{
    int sockets[2];
    assert_int_equal(socketpair(AF_UNIX, type, 0, sockets), 0);
    struct sending sending = {bundle, sockets[0]};
    pthread_t thread;
    assert_int_equal(pthread_create(&thread, NULL, send_bundle, &sending), 0);
    struct bundle *received = bundle_receive(sockets[1]);
    pthread_join(thread, NULL);
    close(sockets[0]);
    close(sockets[1]);
    assert_true(sending.was_sent);
    return received;
}

static void large_data_crosses_either_kind_of_socket(void **state)
{
    (void)state;
    struct bundle *recorded = bundle_create();
    const struct bundle_item *item = bundle_get(recorded, STR("file:a"), produce_large, NULL);
    assert_ptr_equal(bundle_get(recorded, STR("file:a"), produce_large, NULL), item);
    const int types[] = {SOCK_STREAM, SOCK_SEQPACKET};
    for (size_t i = 0; i < COUNT_OF(types); i++) {
        struct bundle *replayed = carry(recorded, types[i]);
        const struct bundle_item *copy = bundle_get(replayed, STR("file:a"), produce_large, NULL);
        assert_true(str_eq(copy->data, item->data) && copy->error == EAGAIN && copy->fd == -1);
        assert_int_equal(bundle_get(replayed, STR("file:b"), produce_large, NULL)->error, ENOENT);
        bundle_destroy(replayed);
    }
    assert_int_equal(productions, 1);
    bundle_destroy(recorded);
}

static void each_descriptor_stays_with_its_key(void **state)
{
    (void)state;
    struct rlimit limit;
    assert_int_equal(getrlimit(RLIMIT_NOFILE, &limit), 0);
    unsigned count = (unsigned)MIN(3000, limit.rlim_cur / 3);
    struct bundle *recorded = bundle_create();
    for (unsigned number = 1; number <= count; number++)
        bundle_get(recorded, key_of(&number), produce_counter, &number);
    struct bundle *replayed = carry(recorded, SOCK_STREAM);
    bundle_destroy(recorded);
    for (unsigned number = 1; number <= count; number++) {
        int fd = bundle_take_fd(replayed, key_of(&number));
        eventfd_t value = 0;
        assert_int_equal(eventfd_read(fd, &value), 0);
        assert_int_equal(value, number);
        assert_int_equal(bundle_take_fd(replayed, key_of(&number)), -1);
        close(fd);
    }
    bundle_destroy(replayed);
}

static void a_bundle_that_is_cut_short_is_refused(void **state)
{
    (void)state;
    int sockets[2];
    const uint64_t count = 1;
    assert_int_equal(socketpair(AF_UNIX, SOCK_STREAM, 0, sockets), 0);
    assert_int_equal(write(sockets[0], &count, sizeof(count)), sizeof(count));
    close(sockets[0]);
    assert_null(bundle_receive(sockets[1]));
    assert_int_equal(errno, ECONNRESET);
    close(sockets[1]);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(large_data_crosses_either_kind_of_socket),
        cmocka_unit_test(each_descriptor_stays_with_its_key),
        cmocka_unit_test(a_bundle_that_is_cut_short_is_refused),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
