"""A foreign agent and a home agent, with the mobile node's arithmetic done again.

The argument is the home server's port. It prints what each registration came to.
"""

import hashlib
import hmac
import json
import os
import socket
import struct
import sys

from diameter.message import constants
from diameter.message.avp.grouped import MipMnAaaAuth
from diameter.message.commands import AaMobileNodeRequest, SessionTerminationRequest
from diameter.node import Node
from diameter.node.application import SimpleThreadingApplication

KEY = bytes(range(16))
HOME_AGENT, CARE_OF = "192.0.2.20", "192.0.2.10"
SPI_FOR_HOME, SPI_FOR_FOREIGN, SPI_OF_FA, SPI_OF_HA = 1001, 1002, 1003, 1004
ALL_KEYS_AND_ADDRESSES = 1 + 4 + 16 + 32 + 64


def md5(data):
    return hashlib.md5(data).digest()


AUTHENTICATORS = {
    4097: lambda data, _: hmac.digest(KEY, data, "md5"),
    4098: lambda data, _: hmac.digest(KEY, data, "sha1"),
    4099: lambda data, _: md5(KEY + data + KEY),
    2: lambda data, challenge: md5(challenge[:1] + KEY + md5(data) + challenge),
}


def registration(nai, spi, challenge):
    """Returns it up to its authenticator, and that."""
    length = 20 if spi == 4098 else 16
    data = struct.pack(
        "!BBH8x4s8s", 1, 0, 600, socket.inet_aton(CARE_OF), os.urandom(8)
    )
    data += bytes([131, len(nai)]) + nai.encode()
    data += struct.pack("!BBHI", 42, 1, 4, SPI_FOR_HOME)
    data += struct.pack("!BBHI", 40, 1, 4, SPI_FOR_FOREIGN)
    data += bytes([132, len(challenge)]) + challenge
    data += struct.pack("!BBHI", 36, 1, 4 + length, spi)
    return data, AUTHENTICATORS[spi](data, challenge)


def start(application, request):
    request.auth_application_id = 2
    request.origin_host = application.node.origin_host.encode()
    request.origin_realm = application.node.realm_name.encode()
    request.destination_realm = b"home.example"
    return request


def serve(application, request):
    requests.append(request)
    address = request.mip_mobile_node_address[1]
    addresses = socket.inet_aton(address) + socket.inet_aton(HOME_AGENT)
    answer = application.generate_answer(request, result_code=2001)
    answer.mip_reg_reply = (
        b"\x03\x00\x02\x58" + addresses + request.mip_reg_request[16:24]
    )
    answer.acct_multi_session_id = "account"
    answer.mip_mobile_node_address = address
    answer.mip_home_agent_address = HOME_AGENT
    answer.mip_fa_to_ha_spi = SPI_OF_HA
    return answer


def register(application, user, spi, spoil=b""):
    nai, challenge = f"{user}@home.example", os.urandom(16)
    data, authenticator = registration(nai, spi, challenge)
    request = start(application, AaMobileNodeRequest())
    request.session_id = application.node.session_generator.next_id()
    request.user_name = nai
    request.mip_reg_request = data + spoil + authenticator[len(spoil) :]
    request.mip_mn_aaa_auth = MipMnAaaAuth(
        spi, len(data), len(authenticator), len(data)
    )
    request.mip_feature_vector = ALL_KEYS_AND_ADDRESSES
    request.mip_fa_challenge = challenge
    request.mip_ha_to_fa_spi = SPI_OF_FA
    ama = application.send_request(request)
    if ama.result_code != 2001:
        return ama.result_code

    har = requests[-1]
    derived = [
        hmac.digest(KEY, msa.mip_nonce + nai.encode(), "sha1")
        for msa in (har.mip_mn_to_ha_msa, har.mip_mn_to_fa_msa)
    ]
    keys = [*derived, har.mip_ha_to_fa_msa.mip_session_key]
    assert len(set(keys)) == 3
    assert har.mip_ha_to_mn_msa.mip_session_key == keys[0]
    assert ama.mip_fa_to_mn_msa.mip_session_key == keys[1]
    assert ama.mip_fa_to_ha_msa.mip_session_key == keys[2]
    assert keys[0] not in ama.as_bytes() and keys[1] not in har.as_bytes()
    assert har.mip_ha_to_mn_msa.mip_ha_to_mn_spi == SPI_FOR_HOME
    assert ama.mip_fa_to_mn_msa.mip_fa_to_mn_spi == SPI_FOR_FOREIGN
    assert har.mip_ha_to_fa_msa.mip_ha_to_fa_spi == SPI_OF_FA
    assert ama.mip_fa_to_ha_msa.mip_fa_to_ha_spi == SPI_OF_HA
    assert har.mip_msa_lifetime == ama.mip_msa_lifetime == ama.authorization_lifetime
    assert har.session_id != ama.session_id and ama.acct_multi_session_id == "account"
    assert ama.mip_reg_reply[12:] == data[16:24]
    assert ama.mip_home_agent_address[1] == HOME_AGENT
    return ama.mip_mobile_node_address[1]


def terminate(application, session_id):
    request = start(application, SessionTerminationRequest())
    request.session_id = session_id
    request.termination_cause = constants.E_TERMINATION_CAUSE_DIAMETER_LOGOUT
    return application.send_request(request).result_code


def agent(identity, port):
    node = Node(identity, identity.split(".", 1)[1])
    uri = f"aaa://server.home.example:{port}"
    server = node.add_peer(uri, "home.example", ["127.0.0.1"], is_persistent=True)
    application = SimpleThreadingApplication(
        2, is_auth_application=True, request_handler=serve
    )
    node.add_application(application, [server])
    node.wakeup_interval = 0.2
    node.start()
    return application


def main(port):
    foreign, home = (agent(n, port) for n in ("fa.visited.example", "ha.home.example"))
    try:
        foreign.wait_for_ready()
        home.wait_for_ready()
        cases = [("mn", 4097), ("mn", 2), ("second", 4097), ("third", 4097)]
        cases += [("sha", 4098), ("keyed", 4099), ("mn", 4097, b"spoilt")]
        results = [register(foreign, *case) for case in cases]
        assert requests[0].session_id == requests[1].session_id
        results += [
            terminate(home, requests[0].session_id),
            register(foreign, "third", 2),
        ]
        print(json.dumps(results))
    finally:
        foreign.node.stop()
        home.node.stop()


requests = []
main(*sys.argv[1:])
