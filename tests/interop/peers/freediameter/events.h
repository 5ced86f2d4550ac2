/* What freeDiameter sees, printed as ../mod.rs describes. */

#include <freeDiameter/freeDiameter-host.h>
#include <freeDiameter/libfdcore.h>

#define DICTIONARY (fd_g_config->cnf_dict)

/* For a failure of this extension's own, after which no test could mean anything. */
#define MUST(call)                                                                    \
    do {                                                                              \
        if ((call) != 0) {                                                            \
            dprintf(2, "@complaint\t%s:%d: %s failed\n", __FILE__, __LINE__, #call);  \
            _exit(1);                                                                 \
        }                                                                             \
    } while (0)

void report_message(const char *kind, struct msg *message);
void report_link_changes(void);
void start_reporting_traffic(void);
