/* Reads the command line, and does what it asks. */
#include "config.h"
#include "core/reference.h"
#include "core/version.h"
#include "event/listen/sockets.h"
#include "event/process/load.h"
#include "event/process/master.h"
#include "event/process/remote.h"
#include "http/explain/explain.h"
#include "http/from_nghttpx/from_nghttpx.h"
#include "os/memory.h"
#include "os/title.h"
#include "paths.h"

#include <errno.h>
#include <fcntl.h>
#include <limits.h>
#include <openssl/crypto.h>
#include <unistd.h>

struct command_line {
    struct cycle_options options;
    bool shows_help, shows_version, shows_build, dumps, is_quiet;
    const char *signal;
    const struct long_option *long_option;
    str_array operands; /* the long option's */
};

/* A long option is a command of its own. It gets the arguments that are not weir's short options, wherever they
 * stand, and returns the exit status. */
struct long_option {
    const char *name;
    int (*run)(const struct cycle_options *options, const str_array *operands);
};

static const char usage[] =
    "Usage: weir [-?hvVtTq] [-s signal] [-p prefix] [-e file] [-c file] [-g directives]\n"
    "\n"
    "  -?, -h         show this help\n"
    "  -v             show the version\n"
    "  -V             show the version, the build's options and its modules\n"
    "  -t             test the configuration\n"
    "  -T             test the configuration, and print it\n"
    "  -q             print only errors and warnings when testing\n"
    "  -s signal      tell the running weir to reload, reopen, quit or stop\n"
    "  -p prefix      where relative paths start (default: " WEIR_PREFIX ")\n"
    "  -e file        the error log, unless the configuration names one (default: " WEIR_ERROR_LOG_PATH ")\n"
    "  -c file        the configuration (default: " WEIR_CONF_PATH ")\n"
    "  -g directives  more directives for the main block\n"
    "  --from-nghttpx FILE\n"
    "                 print an nghttpx configuration as weir's\n"
    "  --help NAME    describe a directive or a $variable\n"
    "  --reference    describe them all, as Markdown\n"
    "  --explain URL [-X method] [-H header]... [--from address]\n"
    "                 show what the configuration does with a request, and start nothing\n";

static int run_help(const struct cycle_options *options, const str_array *operands)
{
    (void)options;
    bool found = true;
    if (!operands->count)
        (void)fputs(usage, stdout);
    ARRAY_FOR(name, operands)
        found &= reference_print(stdout, name->ptr);
    return found ? EXIT_SUCCESS : EXIT_FAILURE;
}

static int refuse_option(const char *option)
{
    (void)fprintf(stderr, "weir: invalid option: \"%s\"; \"weir -h\" lists the options\n", option);
    return EXIT_FAILURE;
}

static int run_reference(const struct cycle_options *options, const str_array *operands)
{
    (void)options;
    if (operands->count)
        return refuse_option(operands->items[0].ptr);
    reference_print_all(stdout);
    return EXIT_SUCCESS;
}

static int run_from_nghttpx(const struct cycle_options *options, const str_array *operands)
{
    (void)options;
    if (WEIR_HAVE_FROM_NGHTTPX && operands->count == 1)
        return from_nghttpx(operands->items[0].ptr) ? EXIT_SUCCESS : EXIT_FAILURE;
    (void)fprintf(stderr, "weir: --from-nghttpx %s\n",
                  WEIR_HAVE_FROM_NGHTTPX ? "takes one file" : "is not in this build");
    return EXIT_FAILURE;
}

static const struct long_option long_options[] = {
    {"--from-nghttpx", run_from_nghttpx},
    {"--help", run_help},
    {"--reference", run_reference},
#if WEIR_HAVE_HTTP_EXPLAIN
    {"--explain", explain_command},
#endif
};

static const struct long_option *find_long_option(const char *name)
{
    for (size_t i = 0; i < COUNT_OF(long_options); i++) {
        if (strcmp(long_options[i].name, name) == 0)
            return &long_options[i];
    }
    return NULL;
}

/* Where the option's value goes, or NULL if it takes none. */
static const char **value_of_option(struct command_line *line, char letter)
{
    switch (letter) {
    case 'p':
        return &line->options.prefix;
    case 'c':
        return &line->options.conf_path;
    case 'e':
        return &line->options.error_log;
    case 'g':
        return &line->options.globals;
    case 's':
        return &line->signal;
    default:
        return NULL;
    }
}

static bool set_flag(struct command_line *line, char letter)
{
    line->shows_help |= letter == 'h' || letter == '?';
    line->shows_version |= letter == 'v' || letter == 'V';
    line->shows_build |= letter == 'V';
    line->options.testing |= letter == 't' || letter == 'T';
    line->dumps |= letter == 'T';
    line->is_quiet |= letter == 'q';
    return strchr("h?vVtTq", letter) != NULL;
}

/* Reads a group such as "-tq", "-cFILE" or "-c FILE". Returns the last argument that it used, or NULL. */
static char *const *read_short_options(struct command_line *line, char *const *argument)
{
    for (const char *letter = *argument + 1; *letter; letter++) {
        const char **value = value_of_option(line, *letter);
        if (value) {
            *value = letter[1] ? letter + 1 : *++argument;
            if (!*value)
                (void)fprintf(stderr, "weir: option \"-%c\" requires a value\n", *letter);
            return *value ? argument : NULL;
        }
        if (!set_flag(line, *letter)) {
            refuse_option((const char[]){'-', *letter, '\0'});
            return NULL;
        }
    }
    return argument;
}

static bool read_command_line(struct command_line *line, char *const *argv, struct pool *pool)
{
    for (char *const *argument = argv + 1; *argument; argument++) {
        const char *text = *argument;
        bool is_short = text[0] == '-' && text[1] && text[1] != '-';
        if (is_short && (!line->long_option || value_of_option(line, text[1]))) {
            argument = read_short_options(line, argument);
            if (!argument)
                return false;
        } else if (line->long_option) {
            *ARRAY_PUSH(pool, &line->operands) = str_c(text);
        } else {
            line->long_option = find_long_option(text);
            if (!line->long_option) {
                refuse_option(text);
                return false;
            }
        }
    }
    return true;
}

static bool settle_paths(struct cycle_options *options, struct pool *pool)
{
    struct str prefix = str_c(options->prefix ? options->prefix : WEIR_PREFIX);
    if (prefix.ptr[0] != '/') {
        char directory[PATH_MAX];
        if (!getcwd(directory, sizeof(directory))) {
            (void)fprintf(stderr, "weir: [emerg] getcwd() failed (%d: %m)\n", errno);
            return false;
        }
        prefix = pool_printf(pool, "%s/%s", directory, str_is(prefix, ".") ? "" : prefix.ptr);
    }
    options->prefix = str_ends(prefix, STR("/")) ? prefix.ptr : pool_join(pool, prefix, STR("/")).ptr;
    if (!options->conf_path)
        options->conf_path = WEIR_CONF_PATH;
    if (options->conf_path[0] != '/')
        options->conf_path = pool_printf(pool, "%s%s", options->prefix, options->conf_path).ptr;
    if (!options->error_log && getpid() == 1)
        options->error_log = "stderr";
    return true;
}

static void print_version(bool with_build)
{
    (void)fprintf(stderr, "weir version: weir/%s%s%s%s\n", WEIR_VERSION, *WEIR_BUILD ? " (" : "", WEIR_BUILD,
                  *WEIR_BUILD ? ")" : "");
    if (!with_build)
        return;
    (void)fprintf(stderr, "built with %s\nconfigure arguments: %s\nmodules:", OpenSSL_version(OPENSSL_VERSION),
                  configure_arguments);
    for (const struct module_entry *entry = module_entries; entry->module; entry++)
        (void)fprintf(stderr, " %s", entry->module->name);
    (void)fputc('\n', stderr);
}

static int test_configuration(const struct command_line *line, struct pool *pool)
{
    const char *path = line->options.conf_path;
    struct text transcript = TEXT_IN(pool);
    struct text cause = TEXT_IN(pool);
    startup_log_open(&line->options);
    struct cycle *cycle = load_configuration(&line->options, NULL, &transcript, &cause);
    startup_log_close();
    sockets_settle(NULL, true);
    (void)fputs(text_str(&transcript).ptr, stderr);
    if (!cycle) {
        (void)fprintf(stderr, "weir: configuration file %s test failed\n", path);
        return EXIT_FAILURE;
    }
    if (!line->is_quiet)
        (void)fprintf(stderr,
                      "weir: the configuration file %s syntax is ok\n"
                      "weir: configuration file %s test is successful\n",
                      path, path);
    if (line->dumps)
        cycle_dump(cycle, stdout);
    cycle_destroy(cycle);
    return EXIT_SUCCESS;
}

static int run(char *const *argv, struct pool *pool)
{
    struct command_line line = {0};
    if (!argv[0] || !read_command_line(&line, argv, pool) || !settle_paths(&line.options, pool))
        return EXIT_FAILURE;
    if (line.shows_version || line.shows_help)
        print_version(line.shows_build);
    if (line.shows_help)
        (void)fputs(usage, stderr);
    if ((line.shows_version || line.shows_help) && !line.options.testing)
        return EXIT_SUCCESS;

    modules_init();
    if (line.long_option)
        return line.long_option->run(&line.options, &line.operands);
    if (line.options.testing)
        return test_configuration(&line, pool);
    line.options.inspecting = line.signal != NULL;
    return line.signal ? remote_command(&line.options, line.signal) : master_run(&line.options, argv);
}

/* Otherwise a log or a socket could get one of their numbers, and receive what is meant for them. */
static void fill_standard_descriptors(void)
{
    int fd;
    do
        fd = open("/dev/null", O_RDWR);
    while (fd >= 0 && fd <= STDERR_FILENO);
    if (fd >= 0)
        close(fd);
}

int main(int argc, char **argv)
{
    fill_standard_descriptors();
    struct pool *pool = pool_create();
    int status = run(title_init(argc, argv), pool);
    pool_destroy(pool);
    free_lists_clear();
    if (fflush(stdout) != 0 || ferror(stdout)) {
        (void)fputs("weir: writing the output failed\n", stderr);
        return EXIT_FAILURE;
    }
    return status;
}
