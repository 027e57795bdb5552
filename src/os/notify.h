/* Tells a service manager how the process is doing, if NOTIFY_SOCKET names one. See sd_notify(3). */
#pragma once

void notify_ready(void);
void notify_reloading(void);
void notify_stopping(void);
