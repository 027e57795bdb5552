/* Cache-Control and CDN-Cache-Control: each line of the input is one field's value. */
#include "config.h"
#include "core/pool.h"
#include "http/cache/control.h"
#include "lib/rig.h"

#if WEIR_HAVE_HTTP_CACHE
static void check(const struct fields *fields)
{
    struct cache_control control = control_of(fields), targeted;

    assert(control.present >> CONTROL_DIRECTIVES == 0);
    for (unsigned directive = 0; directive < COUNT_OF(control.seconds); directive++)
        assert(control.seconds[directive] <= (control_has(&control, directive) ? CONTROL_FOREVER : 0));
    /* The stricter reading refuses more, but never understands a value otherwise. */
    assert(!control_for_cdn(fields, &targeted) || memcmp(&targeted, &control, sizeof control) == 0);
}
#endif

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
#if WEIR_HAVE_HTTP_CACHE
    struct pool *pool = pool_create();
    struct fields fields = {0};

    for (struct str lines = str_of((const char *)data, size); lines.len;) {
        struct str value = str_cut(&lines, '\n');

        fields_add(&fields, pool, FIELD_CACHE_CONTROL, value);
        fields_add_named(&fields, pool, STR("CDN-Cache-Control"), value);
    }
    check(&fields);
    /* Nothing in one field hides what the next one says. */
    fields_add(&fields, pool, FIELD_CACHE_CONTROL, STR("private"));
    struct cache_control control = control_of(&fields);

    assert(control_has(&control, CONTROL_PRIVATE));
    pool_destroy(pool);
#endif
    return 0;
}
