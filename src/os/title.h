/* The name that ps shows for this process. For the main thread. */
#pragma once

/* Claims the memory of the arguments and the environment. Returns a lasting copy of `argv`, to be used in its place. */
char **title_init(int argc, char **argv);

/* Shows "weir: ROLE", and the command line after it if asked. */
void title_set(const char *role);
void title_set_with_command(const char *role);
