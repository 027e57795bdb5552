/* weir --from-nghttpx. Guard the call with WEIR_HAVE_FROM_NGHTTPX. */
#pragma once

#include <stdbool.h>

/* Prints weir's equivalent of an nghttpx configuration file, and on stderr what it cannot carry over.
 * After an error it prints no configuration, and returns false. */
bool from_nghttpx(const char *path);
