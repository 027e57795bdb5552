/* The messages between the master and a worker, on a blocking unix socket. A bundle follows some of them. */
#pragma once

#include "event/process.h"

enum note_kind {
    /* To the worker. */
    NOTE_LOAD,         /* with a bundle, to become `generation`; answered by NOTE_READY or NOTE_FAILED */
    NOTE_REOPEN,       /* with a bundle of log files */
    NOTE_RELOAD_ERROR, /* `text` says why a reload failed */
    NOTE_QUIT,         /* answered by NOTE_READY once the worker has stopped accepting */
    NOTE_STOP,
    /* To the master, which trusts none of it. */
    NOTE_READY,
    NOTE_FAILED,  /* `text` says why */
    NOTE_RETIRED, /* `generation` is the oldest that the worker still has */
    NOTE_LEAVING, /* a signal has told the worker to quit */
};

struct note {
    uint64_t kind;
    uint64_t generation;
    char text[RELOAD_ERROR_SIZE];
};

/* Both return false when the other side has gone, or the socket's timeout has passed. */
bool channel_send(int channel, enum note_kind kind, uint64_t generation, struct str text);
bool channel_receive(int channel, struct note *note);
/* Whether channel_send() would return without waiting. */
bool channel_has_room(int channel);
