/* The directives of this build, by name. modules_init() builds the index; after that any thread may read it. */
#pragma once

#include "core/conf.h"
#include "core/text.h"

/* One row under one of its module's prefixes. */
struct directive_offer {
    struct str name;
    const struct module_entry *entry; /* NULL for "include", which the reader handles */
    const struct directive *row;      /* NULL for an inert directive */
    unsigned variant, slot;
    struct directive_offer *next; /* with the same name, in module order */
};

typedef ARRAY(const struct directive_offer *) offer_array;

void directives_init(void);

const struct directive_offer *directive_find(struct str name);
/* Every offer that has a row, in module order. */
const offer_array *directives_all(void);
/* Those with CONF_LOCAL and a field. */
const offer_array *directives_local(void);

/* ` (did you mean "NAME"?)`, or "". Directives that are allowed at `levels` come first. */
const char *directive_suggest(struct pool *pool, struct str name, unsigned levels);
/* The nginx module that a directive belongs to, if that module is out of weir's scope; or NULL. */
const char *directive_foreign_module(struct str name);

/* The whole directive, with its ";" or block. */
void text_directive_syntax(struct text *text, struct str name, const struct directive *row);
void text_levels(struct text *text, unsigned levels);

/* module.c */
unsigned module_slot_count(void);
unsigned module_variant_count(const struct module *module);
bool module_offers_variant(const struct module *module, unsigned variant);
