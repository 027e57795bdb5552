/* Sets the process title by overwriting the memory that the kernel reports as the command line. */
#include "os/title.h"

#include "os/memory.h"

#include <string.h>
#include <unistd.h>

static char *area;
static size_t area_size;
/* Kept for the life of the process. */
static char **arguments;
static char **volatile environment;

/* Copies a vector, and extends the area over those of its strings that adjoin it. */
static char **move_out(char *const *vector)
{
    size_t count = 0;
    while (vector[count])
        count++;
    char **copy = memory_zeroed((count + 1) * sizeof(char *));
    for (size_t i = 0; i < count; i++) {
        size_t size = strlen(vector[i]) + 1;
        copy[i] = memcpy(memory_raw(size), vector[i], size);
        if (vector[i] == area + area_size)
            area_size += size;
    }
    return copy;
}

char **title_init(int argc, char **argv)
{
    if (argc == 0)
        return argv;
    area = argv[0];
    arguments = move_out(argv);
    environment = move_out(environ);
    /* setenv() edits the live vector, so the strings stay listed in the other. */
    size_t size = sizeof(char *);
    for (char **entry = environment; *entry; entry++)
        size += sizeof(char *);
    static char **volatile live;
    live = memcpy(memory_raw(size), environment, size);
    environ = live;
    return arguments;
}

static void append(const char *text)
{
    size_t used = strlen(area);
    memcpy(area + used, text, strnlen(text, area_size - 1 - used));
}

void title_set(const char *role)
{
    if (!area)
        return;
    memset(area, 0, area_size);
    append("weir: ");
    append(role);
}

void title_set_with_command(const char *role)
{
    title_set(role);
    for (char **argument = arguments; argument && *argument; argument++) {
        append(" ");
        append(*argument);
    }
}
