/* A whole weir inside the fuzzer's process and thread, with a client and a backend on unix sockets. */
#pragma once

#include "core/pool.h"

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size);

/* The first call loads `configuration` in a new directory, which becomes the current one, and later calls do
 * nothing. weir listens on unix:front, and finds its backend at unix:back. The directory has a file, "file", and a
 * certificate with its key in "certificate". */
void rig_start(const char *configuration);
/* Replaces a file in that directory. */
void rig_write(const char *name, struct str content);

/* Sends `request` to weir and `answer` from its backend, `step` bytes per turn or all at once if that is 0. Returns
 * when the exchange is over, and aborts if weir then holds on to a request. */
void rig_talk(struct str request, struct str answer, size_t step);

/* A client of the target's own. */
struct rig_client {
    enum rig_move { RIG_QUIET, RIG_MOVED, RIG_GONE } (*play)(void); /* in every turn, until it is gone */
    void (*hang_up)(void);                                          /* once it and weir have been quiet for a while */
};

/* As rig_talk(), with a client that has begun to connect. */
void rig_converse(const struct rig_client *client, struct str answer, size_t step);

/* Makes HTTP/2 frames with true lengths, which a fuzzer would seldom keep. For each, the script has a byte for the
 * type, the flags, the stream and the payload's length, and then the payload. With the type's top bit set, the
 * payload's last byte comes 255 more times. */
struct str rig_h2_frames(struct pool *pool, struct str script);

/* Takes the input's first byte as a `step`, mostly 0. */
size_t rig_take_step(struct str *input);
