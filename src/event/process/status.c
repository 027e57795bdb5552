/* Remembers how the last reload went. */
#include "event/process.h"
#include "os/clock.h"

#include <pthread.h>

static pthread_mutex_t lock = PTHREAD_MUTEX_INITIALIZER;
static struct reload_failure last_failure;

struct reload_failure process_last_reload_failure(void)
{
    pthread_mutex_lock(&lock);
    struct reload_failure copy = last_failure;
    pthread_mutex_unlock(&lock);
    return copy;
}

void process_note_reload(struct str cause)
{
    clock_update();
    pthread_mutex_lock(&lock);
    last_failure = (struct reload_failure){.at = cause.len ? clock_wall_ms() : 0};
    struct text text = TEXT_ON(last_failure.cause, NULL);
    text_add(&text, cause);
    pthread_mutex_unlock(&lock);
}
