"""An EAP-AKA device without a SIM, and its access point, over RADIUS.

Usage: simless_device.py HOST:PORT SECRET IMSI@REALM PASSWORD aka|aka-prime STATE_FILE

Written from simless.md and public specifications, without sight of the server's
source, to show that the page is enough. Prints one JSON object. A refusal by the
server exits 0; a reply that fails one of the device's checks exits 1.
"""

import hashlib
import hmac
import json
import secrets
import socket
import struct
import sys
import time
import unicodedata
from pathlib import Path

from cryptography.hazmat.primitives.ciphers import Cipher, algorithms, modes
from cryptography.hazmat.primitives.hashes import SHA256
from cryptography.hazmat.primitives.kdf.argon2 import Argon2id
from cryptography.hazmat.primitives.kdf.hkdf import HKDF, HKDFExpand

ACCESS_REQUEST, ACCESS_ACCEPT, ACCESS_REJECT, ACCESS_CHALLENGE = 1, 2, 3, 11
USER_NAME, STATE, VENDOR_SPECIFIC, NAS_IDENTIFIER = 1, 24, 26, 32
EAP_MESSAGE, MESSAGE_AUTHENTICATOR = 79, 80
MICROSOFT, MPPE_SEND_KEY, MPPE_RECV_KEY = 311, 16, 17
EAP_REQUEST, EAP_RESPONSE, EAP_SUCCESS = 1, 2, 3
EAP_IDENTITY, EAP_NAK, EAP_AKA, EAP_AKA_PRIME = 1, 3, 23, 50
AKA_CHALLENGE, AKA_IDENTITY, AKA_NOTIFICATION = 1, 5, 12
AT_RAND, AT_AUTN, AT_RES, AT_PERMANENT_ID_REQ, AT_MAC = 1, 2, 3, 10, 11
AT_NOTIFICATION, AT_ANY_ID_REQ, AT_IDENTITY = 12, 13, 14
AT_KDF_INPUT, AT_KDF, AT_CHECKCODE = 23, 24, 134
AT_OFFER, AT_M1, AT_M2, AT_M3, AT_M4 = range(250, 255)
METHODS = {"aka": (EAP_AKA, "0", "sha1"), "aka-prime": (EAP_AKA_PRIME, "6", "sha256")}
# Bytes in an element, the addend in RFC 3526's formula for p, g, and bits in x.
GROUPS = {14: (256, 124476, 11, 320), 15: (384, 1690314, 5, 448)}
SALT = b"caliper-simless "


def require(condition, problem):
    if not condition:
        sys.exit(f"simless_device: {problem}")


def number(data):
    return int.from_bytes(data, "big")


def xor(left, right):
    return bytes(a ^ b for a, b in zip(left, right, strict=True))


def kdf(label, secret, info, size):
    return HKDF(SHA256(), size, SALT + label, info).derive(secret)


def modp_prime(bits, addend):
    term, pi, n = 2 << bits, 0, 0
    while term:
        pi, n = pi + term, n + 1
        term = term * n // (2 * n + 1)
    return 2**bits - 2 ** (bits - 64) - 1 + 2**64 * ((pi >> 130) + addend)


def milenage(k, opc, rand, autn):
    """Verify AUTN, and return SQN, RES, CK and IK."""
    encrypt = Cipher(algorithms.AES(k), modes.ECB()).encryptor().update
    temp = encrypt(xor(rand, opc))

    def out(block, rotation, addend):
        block = xor(block, opc)
        return xor(encrypt(xor(block[rotation:] + block[:rotation], addend)), opc)

    out2, ck, ik = (out(temp, 4 * i, (1 << i).to_bytes(16, "big")) for i in range(3))
    sqn = xor(autn[:6], out2[:6])
    require(out((sqn + autn[6:8]) * 2, 8, temp)[:8] == autn[8:], "wrong AUTN")
    return number(sqn), out2[8:], ck, ik


def sha1_compress(block):
    # The PRF of FIPS 186-2 needs SHA-1 without its padding, which hashlib cannot do.
    def rotate(word, bits):
        return (word << bits | word >> 32 - bits) % 2**32

    w = list(struct.unpack(">16I", block))
    for t in range(16, 80):
        w.append(rotate(w[t - 3] ^ w[t - 8] ^ w[t - 14] ^ w[t - 16], 1))
    a, b, c, d, e = start = 0x67452301, 0xEFCDAB89, 0x98BADCFE, 0x10325476, 0xC3D2E1F0
    for t in range(80):
        f = (b & c | ~b & d, b ^ c ^ d, b & c | b & d | c & d, b ^ c ^ d)[t // 20]
        k = (0x5A827999, 0x6ED9EBA1, 0x8F1BBCDC, 0xCA62C1D6)[t // 20]
        mixed = (rotate(a, 5) + f + e + k + w[t]) % 2**32
        a, b, c, d, e = mixed, a, rotate(b, 30), c, d
    sums = ((old + new) % 2**32 for old, new in zip(start, (a, b, c, d, e)))
    return struct.pack(">5I", *sums)


def aka_keys(identity, ck, ik):
    """Return K_aut and MSK (RFC 4187 section 7)."""
    xkey, stream = hashlib.sha1(identity + ik + ck).digest(), b""
    while len(stream) < 96:
        stream += sha1_compress(xkey + bytes(44))
        xkey = ((1 + number(xkey) + number(stream[-20:])) % 2**160).to_bytes(20, "big")
    return stream[16:32], stream[32:96]


def aka_prime_keys(identity, ck, ik, network, autn):
    """Return K_aut and MSK (RFC 9048 section 3.3)."""
    binding = b"\x20" + network + struct.pack(">H6sH", len(network), autn[:6], 6)
    ck_ik = hmac.digest(ck + ik, binding, "sha256")
    # PRF' is the same construction as HKDF-Expand.
    prf = HKDFExpand(SHA256(), 144, b"EAP-AKA'" + identity)
    stream = prf.derive(ck_ik[16:] + ck_ik[:16])
    return stream[16:48], stream[80:]


def attributes(packet, offset, unit=1):
    """Yield the type, value and value's offset of each attribute."""
    while offset < len(packet):
        end = offset + packet[offset + 1] * unit
        require(offset + 2 <= end <= len(packet), "malformed attribute")
        yield packet[offset], packet[offset + 2 : end], offset + 2
        offset = end


def aka_attribute(kind, field, value):
    value += bytes(-len(value) % 4)
    return struct.pack(">BBH", kind, 1 + len(value) // 4, field) + value


def eap_response(identifier, kind, data):
    return struct.pack(">BBHB", EAP_RESPONSE, identifier, 5 + len(data), kind) + data


class Device:
    def __init__(self, user, password, method, state_file):
        self.eap_type, prefix, self.digest = METHODS[method]
        self.identity = (prefix + user).encode()
        self.imsi = user.partition("@")[0].encode()
        self.password, self.state_file = (
            unicodedata.normalize("NFC", password).encode(),
            Path(state_file),
        )
        self.k_ue_aaa = self.k_ue_hss = self.m1 = self.k_aut = self.msk = None
        self.sqn, self.exchanged, self.transcript = 0, False, b""
        if self.state_file.exists():
            kept = json.loads(self.state_file.read_text())
            self.k_ue_aaa, self.k_ue_hss = map(bytes.fromhex, kept["keys"])
            self.sqn = kept["sqn"]
        self.r = int(self.k_ue_aaa is None)

    def respond(self, request):
        require(request[:1] == bytes([EAP_REQUEST]), "no EAP-Request")
        if request[4] != self.eap_type:
            return eap_response(request[1], EAP_NAK, bytes([self.eap_type]))
        found = {}
        for kind, value, _ in attributes(request, 8, 4):
            # The first AT_KDF is the server's choice.
            found.setdefault(kind, (number(value[:2]), value[2:]))
        if request[5] == AKA_IDENTITY:
            body = aka_attribute(AT_IDENTITY, len(self.identity), self.identity)
            body += self.finish(found) if self.m1 else self.start(found)
            response = self.packet(request, body)
            self.transcript += request + response
            return response
        if request[5] == AKA_CHALLENGE:
            return self.signed(request, self.challenge(request, found))
        require(request[5] == AKA_NOTIFICATION, "unexpected subtype")
        if found[AT_NOTIFICATION][0] & 0x4000:
            return self.packet(request, b"")
        self.verify_mac(request)
        return self.signed(request, b"")

    def start(self, found):
        require(AT_ANY_ID_REQ in found and AT_OFFER in found, "no offer")
        group, self.nonce = found[AT_OFFER]
        require(group in GROUPS and len(self.nonce) == 16, "unsupported offer")
        self.size, addend, self.g, exponent_bits = GROUPS[group]
        self.p = modp_prime(8 * self.size, addend)
        cost = {"memory_cost": 19456, "iterations": 2, "lanes": 1}
        argon2 = Argon2id(salt=SALT + self.imsi, length=32, **cost)
        self.h = argon2.derive(self.password)
        self.x = secrets.randbits(exponent_bits)
        self.m1 = self.mask(b"M1", self.power(self.g, self.x))
        return aka_attribute(AT_M1, self.r, self.m1) + (b"" if self.r else self.m4())

    def finish(self, found):
        require(not self.exchanged, "a second exchange")
        require({AT_PERMANENT_ID_REQ, AT_M2, AT_M3} <= found.keys(), "no M2 and M3")
        m2, m3 = found[AT_M2][1], found[AT_M3][1]
        require(len(m2) == len(m3) == self.size, "M2 or M3 has the wrong length")
        g_y = self.element(number(self.mask(b"M2", m2)))
        divisor = g_y * pow(self.g, number(self.h), self.p)
        g_s = self.element(self.element(number(m3)) * pow(divisor, -1, self.p) % self.p)
        info = self.m1 + m2 + m3 + self.imsi
        self.k_ue_aaa = kdf(b"K_ue_aaa", self.power(g_s, self.x), info, 32)
        self.k_ue_hss = kdf(b"K_ue_hss", self.power(g_y, self.x), info, 32)
        self.sqn, self.exchanged = 0, True
        return self.m4()

    def element(self, value):
        require(1 < value < self.p - 1, "degenerate group element")
        return value

    def power(self, base, exponent):
        return pow(base, exponent, self.p).to_bytes(self.size, "big")

    def mask(self, label, element):
        return xor(element, kdf(label, self.h, b"", self.size))

    def m4(self):
        now = int(time.time()).to_bytes(8, "big")
        first_round = bytes([self.r]) + self.nonce + hashlib.sha256(self.m1).digest()
        m4 = hmac.digest(self.k_ue_aaa, self.identity + now + first_round, "sha256")
        return aka_attribute(AT_M4, 0, kdf(b"key id", self.k_ue_aaa, b"", 8) + now + m4)

    def challenge(self, request, found):
        require(self.k_ue_hss, "a challenge before any key")
        rand, autn = found[AT_RAND][1], found[AT_AUTN][1]
        sqn, res, ck, ik = milenage(self.k_ue_hss[:16], self.k_ue_hss[16:], rand, autn)
        require(sqn > self.sqn, "stale sequence number")
        if self.eap_type == EAP_AKA:
            self.k_aut, msk = aka_keys(self.identity, ck, ik)
        else:
            length, name = found[AT_KDF_INPUT]
            require(length and found[AT_KDF][0] == 1, "unusable AT_KDF or AT_KDF_INPUT")
            require(autn[6] & 0x80, "the AMF separation bit is clear")
            self.k_aut, msk = aka_prime_keys(self.identity, ck, ik, name[:length], autn)
        self.verify_mac(request)
        checkcode = hashlib.new(self.digest, self.transcript).digest()
        require(found.get(AT_CHECKCODE, (0, b""))[1] == checkcode, "wrong AT_CHECKCODE")
        self.sqn, self.msk = sqn, msk
        keys = [self.k_ue_aaa.hex(), self.k_ue_hss.hex()]
        self.state_file.touch(0o600)
        self.state_file.write_text(json.dumps({"keys": keys, "sqn": sqn}))
        body = aka_attribute(AT_RES, 8 * len(res), res)
        return body + aka_attribute(AT_CHECKCODE, 0, checkcode)

    def packet(self, request, body):
        return eap_response(request[1], self.eap_type, bytes([request[5], 0, 0]) + body)

    def signed(self, request, body):
        blank = self.packet(request, body + aka_attribute(AT_MAC, 0, bytes(16)))
        return blank[:-16] + hmac.digest(self.k_aut, blank, self.digest)[:16]

    def verify_mac(self, request):
        macs = [at + 2 for kind, _, at in attributes(request, 8, 4) if kind == AT_MAC]
        require(self.k_aut and len(macs) == 1, "no AT_MAC, or no key for it")
        verify_hmac(self.k_aut, request, macs[0], self.digest, "AT_MAC")


def verify_hmac(key, packet, offset, digest, name):
    blank = packet[:offset] + bytes(16) + packet[offset + 16 :]
    expected = hmac.digest(key, blank, digest)[:16]
    require(packet[offset : offset + 16] == expected, f"wrong {name}")


def access_request(link, secret, identifier, pairs):
    """Return the verified reply, with the Request Authenticator in place of its own."""
    pairs = [(MESSAGE_AUTHENTICATOR, bytes(16)), *pairs]
    body = b"".join(bytes([kind, 2 + len(value)]) + value for kind, value in pairs)
    authenticator = secrets.token_bytes(16)
    head = struct.pack(">BBH", ACCESS_REQUEST, identifier, 20 + len(body))
    blank = head + authenticator + body
    link.send(blank[:22] + hmac.digest(secret, blank, "md5") + blank[38:])
    wire = link.recv(4096)
    reply = wire[:4] + authenticator + wire[20 : number(wire[2:4])]
    require(hashlib.md5(reply + secret).digest() == wire[4:20], "wrong authenticator")
    offsets = {kind: at for kind, _, at in attributes(reply, 20)}
    require(MESSAGE_AUTHENTICATOR in offsets, "no Message-Authenticator")
    offset = offsets[MESSAGE_AUTHENTICATOR]
    verify_hmac(secret, reply, offset, "md5", "Message-Authenticator")
    return reply


def values(reply, wanted):
    return [value for kind, value, _ in attributes(reply, 20) if kind == wanted]


def mppe_key(reply, secret, wanted):
    for vendor in values(reply, VENDOR_SPECIFIC):
        if number(vendor[:4]) != MICROSOFT:
            continue
        for kind, value, _ in attributes(vendor, 4):
            if kind == wanted:
                chain, plain = reply[4:20] + value[:2], b""
                for (block,) in struct.iter_unpack("16s", value[2:]):
                    plain += xor(block, hashlib.md5(secret + chain).digest())
                    chain = block
                return plain[1 : 1 + plain[0]]
    return b""


def log_in(link, secret, device):
    """Run the conversation, and return the MSK that the server gave out, if any."""
    eap, state = eap_response(0, EAP_IDENTITY, device.identity), []
    for identifier in range(10):
        pairs = [(USER_NAME, device.identity), (NAS_IDENTIFIER, b"simless"), *state]
        pairs += [(EAP_MESSAGE, eap[at : at + 253]) for at in range(0, len(eap), 253)]
        reply = access_request(link, secret, identifier, pairs)
        eap = b"".join(values(reply, EAP_MESSAGE))
        if reply[0] == ACCESS_REJECT:
            return None
        if reply[0] == ACCESS_ACCEPT:
            require(device.msk and eap[:1] == bytes([EAP_SUCCESS]), "unearned success")
            received = mppe_key(reply, secret, MPPE_RECV_KEY)
            return received + mppe_key(reply, secret, MPPE_SEND_KEY)
        require(reply[0] == ACCESS_CHALLENGE, "unexpected RADIUS code")
        state = [(STATE, value) for value in values(reply, STATE)]
        eap = device.respond(eap)
    sys.exit("simless_device: too many rounds")


def main():
    require(len(sys.argv) == 7 and sys.argv[5] in METHODS, __doc__)
    host, _, port = sys.argv[1].rpartition(":")
    device = Device(*sys.argv[3:])
    family = socket.AF_INET6 if ":" in host else socket.AF_INET
    with socket.socket(family, socket.SOCK_DGRAM) as link:
        link.settimeout(15)
        link.connect((host.strip("[]"), int(port)))
        server_msk = log_in(link, sys.argv[2].encode(), device)
    accepted = server_msk is not None
    result = {
        "accepted": accepted,
        "exchanged": device.exchanged,
        "msk": device.msk.hex() if accepted else None,
        "server_msk": server_msk.hex() if server_msk else None,
    }
    print(json.dumps(result))


if __name__ == "__main__":
    main()
