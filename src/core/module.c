/* Gives each module of the build its slots. */
#include "core/directive.h"

static unsigned slot_count;

unsigned module_slot_count(void)
{
    return slot_count;
}

unsigned module_variant_count(const struct module *module)
{
    unsigned count = 0;
    while (module->prefixes && module->prefixes[count].text)
        count++;
    return count ? count : 1;
}

bool module_offers_variant(const struct module *module, unsigned variant)
{
    return !module->prefixes || !module->prefixes[variant].module || module_find(module->prefixes[variant].module);
}

const struct module_entry *module_find(const char *name)
{
    for (const struct module_entry *entry = module_entries; entry->module; entry++)
        if (strcmp(entry->module->name, name) == 0)
            return entry;
    return NULL;
}

void modules_init(void)
{
    if (slot_count)
        return;
    for (const struct module_entry *entry = module_entries; entry->module; entry++) {
        *entry->slot = slot_count;
        slot_count += module_variant_count(entry->module);
    }
    directives_init();
}
