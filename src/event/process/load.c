/* Loads a configuration from its files, prepares its directories, and reports what was wrong. */
#include "event/process/load.h"

#include "core/log_control.h"
#include "core/report.h"
#include "event/process.h"
#include "event/process/pidfile.h"
#include "os/file.h"
#include "paths.h"

#include <errno.h>
#include <fcntl.h>
#include <limits.h>
#include <sys/stat.h>
#include <unistd.h>

static int startup_fd = -1;

void startup_log_open(const struct cycle_options *options)
{
    const char *name = options->error_log ? options->error_log : WEIR_ERROR_LOG_PATH;
    char buffer[PATH_MAX];
    struct text path = TEXT_ON(buffer, NULL);
    text_printf(&path, "%s%s", name[0] == '/' ? "" : options->prefix, name);
    /* Standard error gets the transcript. */
    if (*name && strcmp(name, "stderr") != 0 && strcmp(name, "/dev/stderr") != 0)
        startup_fd = logfile_open_path(text_str(&path).ptr);
    log_set_startup(startup_fd);
}

void startup_log_close(void)
{
    log_set_startup(STDERR_FILENO);
    if (startup_fd >= 0)
        close(startup_fd);
    startup_fd = -1;
}

/* Returns NULL, or the call that failed. A link, or a directory that all may write to, keeps its owner. */
static const char *prepare_directory(const char *path, const struct account *account)
{
    if (!file_make_parents(path, 0755) || (mkdir(path, 0700) != 0 && errno != EEXIST))
        return "mkdir()";
    struct stat status;
    if (stat(path, &status) != 0)
        return "stat()";
    errno = ENOTDIR;
    if (!S_ISDIR(status.st_mode))
        return "mkdir()";
    if (!account->master_is_root || status.st_uid == account->uid || (status.st_mode & S_IWOTH))
        return NULL;
    int fd = open(path, O_RDONLY | O_DIRECTORY | O_NOFOLLOW | O_CLOEXEC);
    if (fd < 0)
        return NULL;
    bool given = fchown(fd, account->uid, (gid_t)-1) == 0;
    close(fd);
    return given ? NULL : "chown()";
}

static void add_failure(struct conf_report *report, const char *call, struct str path)
{
    int error = errno;
    struct str text = pool_printf(report->pool, "%s \"%s\" failed (%d: %s)", call, path.ptr, error, strerror(error));
    *ARRAY_PUSH(report->pool, &report->messages) = (struct conf_message){LEVEL_EMERG, text};
}

static bool prepare_files(const struct cycle *cycle, struct conf_report *report)
{
    const struct core_conf *conf = core_conf(cycle->root);
    size_t messages_before = report->messages.count;
    ARRAY_FOR(path, &cycle->directories) {
        const char *failed = prepare_directory(path->ptr, &conf->account);
        if (failed)
            add_failure(report, failed, *path);
    }
    if (!pidfile_is_writable(conf->pid_path.ptr))
        add_failure(report, "open()", conf->pid_path);
    return report->messages.count == messages_before;
}

void transcript_add(struct text *transcript, bool is_error, struct str text)
{
    text_printf(transcript, "weir: [%s] %.*s\n", is_error ? "emerg" : "warn", STR_ARG(text));
}

struct cycle *load_configuration(const struct cycle_options *options, const struct cycle *previous,
                                 struct text *transcript, struct text *cause)
{
    struct conf_report report = {.pool = pool_create()};
    struct cycle *cycle = cycle_load(options, bundle_create(), &report);
    if (cycle && !options->inspecting && !prepare_files(cycle, &report)) {
        cycle_destroy(cycle);
        cycle = NULL;
    }
    if (cycle)
        cycle->generation = previous ? previous->generation + 1 : 1;
    if (cycle && !previous && !options->testing && !options->inspecting)
        log_set_main(cycle);

    ARRAY_FOR(message, &report.messages) {
        log_error(NULL, message->level, 0, "%.*s", STR_ARG(message->text));
        transcript_add(transcript, message->level == LEVEL_EMERG, message->text);
        if (message->excerpt.ptr)
            text_printf(transcript, "    %.*s\n", STR_ARG(message->excerpt));
        if (message->level == LEVEL_EMERG && !cause->len)
            text_add(cause, message->text);
    }
    pool_destroy(report.pool);
    return cycle;
}
