/* Random numbers. */
#include "os/random.h"

#include <errno.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/random.h>

void random_bytes(void *out, size_t len)
{
    for (size_t done = 0; done < len;) {
        ssize_t got = getrandom((char *)out + done, len - done, 0);

        if (got < 0 && errno != EINTR) {
            perror("weir: getrandom()");
            abort();
        }
        done += got > 0 ? (size_t)got : 0;
    }
}

/* SplitMix64. */
uint64_t random_fast(void)
{
    static _Thread_local uint64_t state;

    if (!state)
        random_bytes(&state, sizeof state);
    uint64_t mixed = state += 0x9e3779b97f4a7c15;
    mixed = (mixed ^ (mixed >> 30)) * 0xbf58476d1ce4e5b9;
    mixed = (mixed ^ (mixed >> 27)) * 0x94d049bb133111eb;
    return mixed ^ (mixed >> 31);
}
