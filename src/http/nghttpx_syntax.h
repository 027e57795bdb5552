/* The notations of nghttpx's configuration file. No I/O; any thread may call. */
#pragma once

#include "core/pool.h"

/* Where a file is being read. Set `rest`, and leave the others zeroed. */
struct nghttpx_reader {
    struct str rest;
    unsigned line;
    struct str name, value; /* the value is absent on a line without "=" */
};

/* Moves to the next line that is not empty or a comment; false at the end. */
bool nghttpx_next_option(struct nghttpx_reader *reader);

/* "HOST,PORT" or "unix:PATH" as weir writes an address; absent if it is neither. */
struct str nghttpx_address(struct pool *pool, struct str text);

/* A DURATION in milliseconds, or -1. */
int64_t nghttpx_duration(struct str text);
