/* A freeDiameter extension: a client that follows orders, a small home server or a redirector. */

#include "events.h"

#include <freeDiameter/extension.h>
#include <gnutls/crypto.h>

#define PASSWORD "wonderland"
#define PASSWORD_LENGTH (sizeof PASSWORD - 1)

enum { NASREQ = 1, BASE_ACCOUNTING = 3 };
enum { AA = 265, ACCOUNTING = 271 };

static struct dict_object *look_up(enum dict_object_type type, int criterion, const void *key)
{
    struct dict_object *found;
    MUST(fd_dict_search(DICTIONARY, type, criterion, key, &found, ENOENT));
    return found;
}

static struct avp *child(msg_or_avp *parent, const char *name)
{
    struct dict_object *wanted = look_up(DICT_AVP, AVP_BY_NAME, name), *model;
    struct avp *avp = NULL;
    if (parent)
        MUST(fd_msg_browse(parent, MSG_BRW_FIRST_CHILD, &avp, NULL));
    while (avp && (fd_msg_model(avp, &model) != 0 || model != wanted))
        MUST(fd_msg_browse(avp, MSG_BRW_NEXT, &avp, NULL));
    return avp;
}

static union avp_value *value_of(msg_or_avp *parent, const char *name)
{
    struct avp *avp = child(parent, name);
    struct avp_hdr *header;
    return avp && fd_msg_avp_hdr(avp, &header) == 0 ? header->avp_value : NULL;
}

/* A group has no value. */
static struct avp *add(msg_or_avp *parent, const char *name, union avp_value *value)
{
    struct avp *avp;
    MUST(fd_msg_avp_new(look_up(DICT_AVP, AVP_BY_NAME, name), 0, &avp));
    if (value)
        MUST(fd_msg_avp_setvalue(avp, value));
    MUST(fd_msg_avp_add(parent, MSG_BRW_LAST_CHILD, avp));
    return avp;
}

static void add_text(msg_or_avp *parent, const char *name, char *text)
{
    struct dict_avp_data definition;
    union avp_value value = {.os = {(uint8_t *)text, strlen(text)}};
    MUST(fd_dict_getval(look_up(DICT_AVP, AVP_BY_NAME, name), &definition));
    if (definition.avp_basetype == AVP_TYPE_UNSIGNED64) {
        value.u64 = strtoull(text, NULL, 10);
    } else if (definition.avp_basetype != AVP_TYPE_OCTETSTRING) {
        value.u32 = strtoul(text, NULL, 10);
    } else if (strncmp(text, "0x", 2) == 0) {
        value.os.len = value.os.len / 2 - 1;
        for (size_t i = 0; i < value.os.len; i++)
            sscanf(text + 2 + 2 * i, "%2hhx", &value.os.data[i]);
    }
    add(parent, name, &value);
}

static void answered(void *context, struct msg **answer)
{
    report_message("answer", *answer);
    fd_msg_free(*answer);
    *answer = NULL;
}

static void obey(char *order)
{
    char *rest, *word;
    struct msg *request;
    struct msg_hdr *header;
    command_code_t command = strtoul(order, &order, 10);
    MUST(fd_msg_new(look_up(DICT_COMMAND, CMD_BY_CODE_R, &command), MSGFL_ALLOC_ETEID, &request));
    MUST(fd_msg_hdr(request, &header));
    header->msg_appl = strtoul(order, &order, 10);
    for (; (word = strtok_r(order, " \n", &rest)); order = NULL) {
        char *name = strsep(&word, "=");
        msg_or_avp *parent = request;
        if (strchr(name, '.')) {
            char *group = strsep(&name, ".");
            parent = child(request, group) ? child(request, group) : add(request, group, NULL);
        }
        add_text(parent, name, word);
    }
    MUST(fd_msg_add_origin(request, 0));
    MUST(fd_msg_send(&request, answered, NULL));
}

static void *follow_orders(void *unused)
{
    char line[4096] = "";
    FILE *orders = fopen("orders", "r");
    MUST(!orders);
    MUST(fd_core_waitstartcomplete());
    dprintf(2, "@ready\n");
    for (;; usleep(10000)) {
        size_t filled = strlen(line);
        report_link_changes();
        clearerr(orders);
        if (fgets(line + filled, sizeof line - filled, orders) && strchr(line, '\n')) {
            obey(line);
            line[0] = '\0';
        }
    }
    return NULL;
}

static int holds(const union avp_value *value, const void *data, size_t length)
{
    return value && value->os.len == length && memcmp(value->os.data, data, length) == 0;
}

static int proves_password(struct msg *request)
{
    struct avp *chap = child(request, "CHAP-Auth");
    union avp_value *ident = value_of(chap, "CHAP-Ident");
    union avp_value *challenge = value_of(request, "CHAP-Challenge");
    if (!ident || !challenge)
        return holds(value_of(request, "User-Password"), PASSWORD, PASSWORD_LENGTH);

    gnutls_hash_hd_t md5;
    uint8_t expected[16];
    MUST(gnutls_hash_init(&md5, GNUTLS_DIG_MD5));
    gnutls_hash(md5, ident->os.data, ident->os.len);
    gnutls_hash(md5, PASSWORD, PASSWORD_LENGTH);
    gnutls_hash(md5, challenge->os.data, challenge->os.len);
    gnutls_hash_deinit(md5, expected);
    return holds(value_of(chap, "CHAP-Response"), expected, sizeof expected);
}

static void repeat(struct msg *request, struct msg *answer, const char *name)
{
    add(answer, name, value_of(request, name));
}

static int serve(struct msg **message, struct avp *trigger, struct session *session, void *context,
                 enum disp_action *action)
{
    struct msg *request = *message;
    struct msg_hdr *header;
    char address[] = "0x0a400007";
    MUST(fd_msg_hdr(request, &header));
    MUST(fd_msg_new_answer_from_req(DICTIONARY, message, 0));
    int accepted = header->msg_code != AA || proves_password(request);
    char *result = accepted ? "DIAMETER_SUCCESS" : "DIAMETER_AUTHENTICATION_REJECTED";
    MUST(fd_msg_rescode_set(*message, result, NULL, NULL, 1));
    if (header->msg_code == AA) {
        repeat(request, *message, "Auth-Application-Id");
        repeat(request, *message, "Auth-Request-Type");
        if (accepted)
            add_text(*message, "Framed-IP-Address", address);
    } else if (header->msg_code == ACCOUNTING) {
        repeat(request, *message, "Acct-Application-Id");
        repeat(request, *message, "Accounting-Record-Type");
        repeat(request, *message, "Accounting-Record-Number");
    }
    *action = DISP_ACT_SEND;
    return 0;
}

static int redirect(struct msg **message, struct avp *trigger, struct session *session,
                    void *context, enum disp_action *action)
{
    MUST(fd_msg_new_answer_from_req(DICTIONARY, message, MSGFL_ANSW_ERROR));
    MUST(fd_msg_rescode_set(*message, "DIAMETER_REDIRECT_INDICATION", NULL, NULL, 1));
    add_text(*message, "Redirect-Host", "aaa://server.home.example;transport=tcp");
    add_text(*message, "Redirect-Host-Usage", "1"); /* ALL_SESSION */
    add_text(*message, "Redirect-Max-Cache-Time", "3600");
    *action = DISP_ACT_SEND;
    return 0;
}

static void advertise(application_id_t id, int authorization)
{
    struct dict_object *application = look_up(DICT_APPLICATION, APPLICATION_BY_ID, &id);
    MUST(fd_disp_app_support(application, NULL, authorization, 1));
}

static pthread_t follower;

static int start(char *configuration)
{
    const char *role = getenv("INTEROP_ROLE");
    if (strcmp(role, "relay") != 0) {
        advertise(NASREQ, 1);
        advertise(BASE_ACCOUNTING, 0);
    }
    if (strcmp(role, "server") == 0)
        MUST(fd_disp_register(serve, DISP_HOW_ANY, NULL, NULL, NULL));
    if (strcmp(role, "redirector") == 0)
        MUST(fd_disp_register(redirect, DISP_HOW_ANY, NULL, NULL, NULL));
    start_reporting_traffic();
    return pthread_create(&follower, NULL, follow_orders, NULL);
}

/* The daemon calls this before it unloads the code that the thread runs. */
void fd_ext_fini(void)
{
    pthread_cancel(follower);
    pthread_join(follower, NULL);
}

EXTENSION_ENTRY("interop", start, "dict_nasreq")
