/* The reference of directives and variables, written from the modules' rows. Call modules_init() first. */
#pragma once

#include <stdbool.h>
#include <stdio.h>

/* Describes one directive or $variable. If there is none, says so with the nearest name, and returns false. */
bool reference_print(FILE *out, const char *name);

/* The whole reference, as Markdown. */
void reference_print_all(FILE *out);
