/* Changes the user, the groups and the capabilities of the process. */
#include "os/privileges.h"

#include <errno.h>
#include <grp.h>
#include <linux/capability.h>
#include <sys/prctl.h>
#include <sys/syscall.h>
#include <unistd.h>

static bool keep_only_net_raw(void)
{
    struct __user_cap_header_struct header = {.version = _LINUX_CAPABILITY_VERSION_3};
    struct __user_cap_data_struct sets[_LINUX_CAPABILITY_U32S_3] = {0};
    sets[0].effective = sets[0].permitted = CAP_TO_MASK(CAP_NET_RAW);
    return syscall(SYS_capset, &header, sets) == 0;
}

const char *privileges_drop(const char *user, uid_t uid, gid_t gid, bool keep_net_raw)
{
    if (setgid(gid) != 0)
        return "setgid()";
    /* A user namespace may forbid setgroups(), which matters only to a process that stops being root. */
    if (initgroups(user, gid) != 0 && !(uid == 0 && errno == EPERM))
        return "initgroups()";
    if (uid == 0)
        return NULL;
    if (keep_net_raw && prctl(PR_SET_KEEPCAPS, 1L, 0L, 0L, 0L) != 0)
        return "prctl(PR_SET_KEEPCAPS)";
    if (setuid(uid) != 0)
        return "setuid()";
    if (keep_net_raw && !keep_only_net_raw())
        return "capset()";
    /* setuid() turned core dumps off. */
    return prctl(PR_SET_DUMPABLE, 1L, 0L, 0L, 0L) == 0 ? NULL : "prctl(PR_SET_DUMPABLE)";
}
