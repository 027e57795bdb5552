/* Which event loop the calling thread is. */
#include "os/thread.h"

_Thread_local int thread_loop_index = -1;
