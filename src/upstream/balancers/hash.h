/* The balancers behind `hash`, for groups that are built at run time. Each takes the balancing's `key`. */
#pragma once

#include "upstream/balancer.h"

extern const struct balancer balancer_hash, balancer_consistent_hash;
