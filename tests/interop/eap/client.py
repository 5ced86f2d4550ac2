"""Logs in by EAP-MD5 and asks for an AKA vector. Arguments: the server's port, and an IMSI."""

import hashlib
import json
import sys

from diameter.message import Avp, Message, constants
from diameter.message.commands import DiameterEapRequest
from diameter.node import Node
from diameter.node.application import SimpleThreadingApplication

SWX = 16777265
TGPP = constants.VENDOR_TGPP
USER = "alice@home.example"


def log_in(application, password):
    """Returns the Result-Code and the EAP code of each answer."""
    session, payload, rounds = application.node.session_generator.next_id(), b"", []
    while True:
        request = DiameterEapRequest()
        request.session_id = session
        request.auth_application_id = application.application_id
        request.origin_host = application.node.origin_host.encode()
        request.origin_realm = application.node.realm_name.encode()
        request.destination_realm = b"home.example"
        request.auth_request_type = constants.E_AUTH_REQUEST_TYPE_AUTHORIZE_AUTHENTICATE
        request.user_name = USER
        request.eap_payload = payload
        answer = application.send_request(request)
        packet = answer.eap_payload
        rounds.append([answer.result_code, packet[0]])
        if answer.result_code != constants.E_RESULT_CODE_DIAMETER_MULTI_ROUND_AUTH:
            return rounds
        identifier, kind = packet[1:2], packet[4:5]
        digest = hashlib.md5(identifier + password + packet[6:22]).digest()
        data = USER.encode() if kind == b"\x01" else b"\x10" + digest
        payload = b"\x02" + identifier + (5 + len(data)).to_bytes(2) + kind + data


def vector(application, imsi):
    node, request = application.node, Message()
    request.header.command_code = 303
    request.header.is_request = request.header.is_proxyable = True
    request.destination_realm = b"home.example"
    ids = [
        Avp.new(constants.AVP_VENDOR_ID, value=TGPP),
        Avp.new(constants.AVP_AUTH_APPLICATION_ID, value=SWX),
    ]
    request.avps = [
        Avp.new(constants.AVP_SESSION_ID, value=node.session_generator.next_id()),
        Avp.new(constants.AVP_VENDOR_SPECIFIC_APPLICATION_ID, value=ids),
        Avp.new(constants.AVP_AUTH_SESSION_STATE, value=1),
        Avp.new(constants.AVP_ORIGIN_HOST, value=node.origin_host.encode()),
        Avp.new(constants.AVP_ORIGIN_REALM, value=node.realm_name.encode()),
        Avp.new(constants.AVP_DESTINATION_REALM, value=b"home.example"),
        Avp.new(constants.AVP_USER_NAME, value=imsi),
        Avp.new(612, TGPP, value=[Avp.new(608, TGPP, value="EAP-AKA")]),
    ]
    answer = application.send_request(request)
    challenge, *expected = (
        answer.find_avps((612, TGPP), (code, TGPP))[0].value
        for code in (609, 626, 625, 610)
    )
    return {
        "challenge": f"{challenge[:16].hex()}:{challenge[16:].hex()}",
        "expected": ":".join(value.hex() for value in expected),
    }


def main(port, imsi):
    node = Node("python.visited.example", "visited.example")
    server = node.add_peer(
        f"aaa://server.home.example:{port}",
        "home.example",
        ip_addresses=["127.0.0.1"],
        is_persistent=True,
    )
    eap, swx = (
        SimpleThreadingApplication(n, is_auth_application=True) for n in (5, SWX)
    )
    for application in (eap, swx):
        node.add_application(application, [server])
    node.wakeup_interval = 0.2
    node.start()
    try:
        eap.wait_for_ready()
        swx.wait_for_ready()
        logins = {"right": log_in(eap, b"wonderland"), "wrong": log_in(eap, b"other")}
        print(json.dumps(logins | vector(swx, imsi)))
    finally:
        node.stop()


main(*sys.argv[1:])
