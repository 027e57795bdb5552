/* A configuration file, loaded from a bundle that holds nothing else, so that it reaches no file or network. */
#include "core/bundle.h"
#include "core/cycle.h"
#include "core/report.h"
#include "lib/rig.h"
#include "os/clock.h"

#include <sys/socket.h>
#include <unistd.h>

static void produce(struct bundle_item *item, struct pool *pool, const void *content)
{
    item->data = pool_str(pool, *(const struct str *)content);
}

static struct bundle *bundle_of(struct str content)
{
    struct bundle *recorded = bundle_create();
    int pair[2];

    bundle_get(recorded, STR("file:/none/weir.conf"), produce, &content);
    if (socketpair(AF_UNIX, SOCK_STREAM, 0, pair) != 0 || !bundle_send(recorded, pair[0]))
        abort();
    struct bundle *replayed = bundle_receive(pair[1]);

    bundle_destroy(recorded);
    close(pair[0]);
    close(pair[1]);
    return replayed;
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
    static const struct cycle_options options = {"/none/", "/none/weir.conf", .testing = true, .inspecting = true};
    struct conf_report report = {.pool = pool_create()};

    if (!clock_now()) {
        clock_update();
        modules_init();
    }
    struct cycle *cycle = cycle_load(&options, bundle_of(str_take(str_of((const char *)data, size), 32768)), &report);

    if (cycle)
        cycle_destroy(cycle);
    pool_destroy(report.pool);
    return 0;
}
