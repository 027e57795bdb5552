/* Which event loop the calling thread is. */
#pragma once

#define THREAD_MAX_LOOPS 256

/* From 0 on a loop's thread; -1 on any other. */
extern _Thread_local int thread_loop_index;
