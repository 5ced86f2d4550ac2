/* Events go to standard error, each in one write, to keep clear of the daemon's log. */

#include "events.h"

#include <ctype.h>

#define MAX_LINKS 16

static void print_octets(FILE *out, const uint8_t *data, size_t length)
{
    size_t printable = 0;
    while (printable < length && data[printable] < 128 && isprint(data[printable]))
        printable++;
    if (printable == length) {
        fwrite(data, 1, length, out);
        return;
    }
    fputs("0x", out);
    for (size_t i = 0; i < length; i++)
        fprintf(out, "%02x", data[i]);
}

static void print_avps(FILE *out, const char *prefix, msg_or_avp *parent)
{
    struct avp *avp;
    MUST(fd_msg_browse(parent, MSG_BRW_FIRST_CHILD, &avp, NULL));
    for (; avp; fd_msg_browse(avp, MSG_BRW_NEXT, &avp, NULL)) {
        struct dict_object *model;
        struct dict_avp_data definition;
        struct avp_hdr *header;
        MUST(fd_msg_model(avp, &model));
        MUST(fd_msg_avp_hdr(avp, &header));
        if (!model) {
            fprintf(out, "\t%sunknown=%u", prefix, header->avp_code);
            continue;
        }
        MUST(fd_dict_getval(model, &definition));
        if (definition.avp_basetype == AVP_TYPE_GROUPED) {
            char path[256];
            snprintf(path, sizeof path, "%s%s.", prefix, definition.avp_name);
            print_avps(out, path, avp);
            continue;
        }
        union avp_value *value = header->avp_value;
        fprintf(out, "\t%s%s=", prefix, definition.avp_name);
        if (!value)
            continue;
        if (definition.avp_basetype == AVP_TYPE_OCTETSTRING)
            print_octets(out, value->os.data, value->os.len);
        else if (definition.avp_basetype == AVP_TYPE_UNSIGNED64)
            fprintf(out, "%llu", (unsigned long long)value->u64);
        else
            fprintf(out, "%u", value->u32);
    }
}

void report_message(const char *kind, struct msg *message)
{
    struct msg_hdr *header;
    char *line;
    size_t length;
    FILE *out = open_memstream(&line, &length);
    MUST(fd_msg_hdr(message, &header));
    fprintf(out, "@%s\tCommand=%u\tApplication=%u\tRequest=%d\tError=%d", kind, header->msg_code,
            header->msg_appl, !!(header->msg_flags & CMD_FLAG_REQUEST),
            !!(header->msg_flags & CMD_FLAG_ERROR));
    print_avps(out, "", message);
    fputc('\n', out);
    fclose(out);
    MUST(write(2, line, length) < 0);
    free(line);
}

/* The daemon does not check what it only relays, so a copy of every message faces the rules. */
static void report_received(const struct fd_cnx_rcvdata *received)
{
    struct msg *copy;
    struct fd_pei fault = {0};
    uint8_t *bytes = memcpy(malloc(received->length), received->buffer, received->length);
    MUST(fd_msg_parse_buffer(&bytes, received->length, &copy));
    if (fd_msg_parse_rules(copy, DICTIONARY, &fault) != 0)
        dprintf(2, "@complaint\t%s\n", fault.pei_errcode ? fault.pei_errcode : "cannot parse");
    report_message("received", copy);
    fd_msg_free(copy);
}

static void observe(enum fd_hook_type type, struct msg *message, struct peer_hdr *peer,
                    void *detail, struct fd_hook_permsgdata *unused, void *context)
{
    if (type == HOOK_DATA_RECEIVED)
        report_received(detail);
    else if (type == HOOK_MESSAGE_SENT)
        report_message("sent", message);
    else
        dprintf(2, "@complaint\t%s\n", message ? (char *)detail : "bad framing");
}

void start_reporting_traffic(void)
{
    static struct fd_hook_hdl *hook;
    uint32_t kinds = HOOK_MASK(HOOK_DATA_RECEIVED, HOOK_MESSAGE_SENT, HOOK_MESSAGE_PARSING_ERROR);
    MUST(fd_hook_register(kinds, observe, NULL, NULL, &hook));
}

/* No hook tells when a link leaves REOPEN, and a peer that dialled in may vanish from the list. */
void report_link_changes(void)
{
    static struct { char *identity; int was_up, is_up; } links[MAX_LINKS];

    pthread_rwlock_rdlock(&fd_g_peers_rw);
    for (struct fd_list *item = fd_g_peers.next; item != &fd_g_peers; item = item->next) {
        struct peer_hdr *peer = (struct peer_hdr *)item;
        int i = 0;
        while (links[i].identity && strcmp(links[i].identity, peer->info.pi_diamid) != 0)
            MUST(++i == MAX_LINKS - 1);
        if (!links[i].identity)
            links[i].identity = strdup(peer->info.pi_diamid);
        links[i].is_up = fd_peer_get_state(peer) == STATE_OPEN;
    }
    pthread_rwlock_unlock(&fd_g_peers_rw);

    for (int i = 0; links[i].identity; i++) {
        if (links[i].is_up != links[i].was_up)
            dprintf(2, "@link\tPeer=%s\tState=%s\n", links[i].identity,
                    links[i].is_up ? "up" : "down");
        links[i].was_up = links[i].is_up;
        links[i].is_up = 0;
    }
}
