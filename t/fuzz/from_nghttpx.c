/* A configuration file for --from-nghttpx. One that mentions `include` is passed over, since it could read any file. */
#include "http/from_nghttpx/from_nghttpx.h"
#include "config.h"
#include "lib/rig.h"

#include <stdio.h>
#include <stdlib.h>

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
#if WEIR_HAVE_FROM_NGHTTPX
    struct pool *pool = pool_create();
    struct str input = str_of((const char *)data, size);

    rig_start("");
    if (str_find(pool_lower(pool, input), STR("include")) < 0) {
        FILE *out = stdout, *err = stderr;
        char *printed = NULL, *said = NULL;
        size_t printed_len = 0, said_len = 0;

        rig_write("nghttpx.conf", input);
        stdout = open_memstream(&printed, &printed_len);
        stderr = open_memstream(&said, &said_len);
        bool is_translated = from_nghttpx("nghttpx.conf");

        (void)fclose(stdout);
        (void)fclose(stderr);
        stdout = out;
        stderr = err;
        assert(is_translated ? printed_len && !memchr(printed, 0, printed_len) : !printed_len && said_len);
        free(printed);
        free(said);
    }
    pool_destroy(pool);
#endif
    return 0;
}
