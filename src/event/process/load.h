/* Loading a configuration from the files, as the master and -t do. */
#pragma once

#include "core/cycle.h"
#include "core/text.h"

/* Loads a cycle and creates its directories. Errors and warnings go to the main log, which is the new cycle's if there
 * is none yet; they are also appended to `transcript` for a person to read. Returns NULL after an error, whose first
 * line goes to `cause`. */
struct cycle *load_configuration(const struct cycle_options *options, const struct cycle *previous,
                                 struct text *transcript, struct text *cause);

/* Adds a line such as "weir: [emerg] TEXT". */
void transcript_add(struct text *transcript, bool is_error, struct str text);

/* Before there is a cycle, messages go to the file that -e or the build names, if it can be opened. */
void startup_log_open(const struct cycle_options *options);
void startup_log_close(void);
