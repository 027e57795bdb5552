/* The sending side of systemd's notification protocol: one datagram of assignments. */
#include "os/notify.h"

#include <inttypes.h>
#include <stddef.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/socket.h>
#include <sys/un.h>
#include <time.h>
#include <unistd.h>

static void notify(const char *assignments, uint64_t last_value)
{
    struct sockaddr_un manager = {.sun_family = AF_UNIX};
    const char *path = getenv("NOTIFY_SOCKET");
    if (!path || (path[0] != '/' && path[0] != '@') || strlen(path) >= sizeof(manager.sun_path))
        return;
    size_t path_len = strlen(path);
    memcpy(manager.sun_path, path, path_len + 1);
    if (path[0] == '@')
        manager.sun_path[0] = '\0';

    int fd = socket(AF_UNIX, SOCK_DGRAM | SOCK_CLOEXEC | SOCK_NONBLOCK, 0);
    if (fd < 0)
        return;
    char message[128];
    int len = snprintf(message, sizeof(message), "%s%" PRIu64 "\n", assignments, last_value);
    (void)sendto(fd, message, (size_t)len, MSG_NOSIGNAL, (const struct sockaddr *)&manager,
                 (socklen_t)(offsetof(struct sockaddr_un, sun_path) + path_len));
    close(fd);
}

void notify_ready(void)
{
    notify("READY=1\nMAINPID=", (uint64_t)getpid());
}

void notify_reloading(void)
{
    struct timespec now;
    clock_gettime(CLOCK_MONOTONIC, &now);
    notify("RELOADING=1\nMONOTONIC_USEC=", (uint64_t)now.tv_sec * 1000000 + (uint64_t)now.tv_nsec / 1000);
}

void notify_stopping(void)
{
    notify("STOPPING=", 1);
}
