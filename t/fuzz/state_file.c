/* An upstream group's state file: what is read can be written, and then reads back the same. */
#include "config.h"
#include "lib/rig.h"
#include "upstream/state_format.h"

#if WEIR_HAVE_UPSTREAM_STATE
static void check(struct str text, enum realm realm, struct pool *pool)
{
    upstream_server_array edits, again;

    if (state_parse(text, realm, pool, &edits).ptr)
        return;
    struct str written = state_format(&edits, pool);

    assert(!state_parse(written, realm, pool, &again).ptr && again.count == edits.count);
    assert(str_eq(state_format(&again, pool), written));
}
#endif

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
#if WEIR_HAVE_UPSTREAM_STATE
    struct pool *pool = pool_create();

    check(str_of((const char *)data, size), REALM_HTTP, pool);
    check(str_of((const char *)data, size), REALM_STREAM, pool);
    pool_destroy(pool);
#endif
    return 0;
}
