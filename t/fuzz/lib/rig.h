/* A whole weir inside the fuzzer's process and thread, with a client and a backend on unix sockets. */
#pragma once

#include "core/str.h"

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size);

/* The first call loads `configuration` in a new directory, which becomes the current one, and later calls do
 * nothing. weir listens on unix:front, and finds its backend at unix:back. The directory has a file, "file". */
void rig_start(const char *configuration);

/* Sends `request` to weir and `answer` from its backend, `step` bytes per turn or all at once if that is 0. Returns
 * when the exchange is over, and aborts if weir then holds on to a request. */
void rig_talk(struct str request, struct str answer, size_t step);

/* Takes the input's first byte as a `step`, mostly 0. */
size_t rig_take_step(struct str *input);
