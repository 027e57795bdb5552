/* The arguments of directives such as dav_access, as a file mode. */
#include "core/conf_access.h"

bool conf_set_access(struct conf *cf, void *field)
{
    static const struct conf_name classes[] = {{"user", 0700}, {"group", 0070}, {"all", 0007}, {0}};
    static const struct conf_name rights[] = {{"rw", 0666}, {"r", 0444}, {0}};
    mode_t mode = 0600;
    for (unsigned i = 0; i < cf->count; i++) {
        struct str arg = cf->args[i];
        const struct conf_name *who = conf_find_name(classes, str_cut(&arg, ':')), *what = conf_find_name(rights, arg);
        if (!who || !what)
            return conf_invalid(cf, cf->args[i]);
        mode = (mode & ~who->value) | (who->value & what->value);
    }
    *(mode_t *)field = mode;
    return true;
}
