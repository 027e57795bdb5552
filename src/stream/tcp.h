/* Serves the stream block's TCP and unix addresses. */
#pragma once

#include "event/listen.h"

extern const struct service stream_tcp_service;
