"""Frames, request envelopes, invitations and the lines of local sockets."""

import base64
import socket

import trio

from appliance.invitations import Account, Invitation, ServerPassword, Voucher
from cbfs.auth.credentials import Identity
from cbfs.auth.envelope import RequestSummary, SignedRequest
from cbfs.crypto.hashes import digest
from cbfs.crypto.keys import SecretKey
from cbfs.crypto.signing import SigningKey
from cbfs.crypto.wallet import Wallet
from cbfs.errors import NotFoundError
from cbfs.ids import Nonce
from cbfs.local import messages, streams
from cbfs.transport.endpoint import Endpoint, Fingerprint
from cbfs.transport.frames import FrameParser, header_for
from tests.fuzz.contract import Target, split
from tests.support.ledger import NETWORK

NOW = 1_800_000_000_000


def frames(directory, stack):
    def run(data):
        step, stream = split(data, 1)
        parser = FrameParser()
        for start in range(0, len(stream), step + 1):
            parser.feed(stream[start : start + step + 1])
        payload = parser.finish()
        assert header_for(payload) + payload == stream

    return Target([bytes([step]) + header_for(each) + each for step in (0, 255) for each in (b"", b"x" * 700)], run)


def envelopes(directory, stack):
    identity = Identity(Wallet.random(), SigningKey.random(), NETWORK, clock=lambda: NOW)
    summaries = [RequestSummary("POST", "/", digest(b"body"), NOW, Nonce.random(), each) for each in (False, True)]
    signed = [SignedRequest(each, trio.run(identity.sign_request, each), b"body") for each in summaries]

    def run(data):
        headers = dict(line.partition(": ")[::2] for line in data.decode("latin-1").split("\n"))
        request = SignedRequest.from_http("POST", "/", headers, b"body")
        assert SignedRequest.from_http("POST", "/", request.headers(), b"body") == request
        request.verify(NETWORK, NOW)
        assert request in signed

    return Target(["\n".join(map(": ".join, each.headers().items())).encode() for each in signed], run)


def invitations(directory, stack):
    """An input that is not text gets a right checksum, so that the record behind it is reached."""
    ledgers = (Endpoint("127.0.0.1", 7000, Fingerprint.random()), Endpoint("::1", 1, Fingerprint.random()))
    gifts = Voucher(Wallet.random()), Account(Wallet.random()), ServerPassword(SecretKey.random())
    texts = [Invitation(NETWORK, ledgers, gift).text().encode() for gift in gifts]

    def run(data):
        text = data if data.startswith(b"cbfs-") else base64.urlsafe_b64encode(data + digest(data)[:4])
        invitation = Invitation.parse(text.decode(errors="surrogateescape"))
        assert Invitation.parse(invitation.text()) == invitation
        if isinstance(invitation.gift, Voucher | Account):
            return invitation.gift.wallet.address
        return invitation.is_local

    return Target([*texts, *(base64.urlsafe_b64decode(text[5:] + b"==")[:-4] for text in texts)], run)


def local_lines(directory, stack):
    async def echo(arguments):
        return arguments

    async def serve(line):
        near, far = socket.socketpair()
        with near, far:
            near.sendall(line)
            near.shutdown(socket.SHUT_WR)
            stream = trio.SocketStream(trio.socket.from_stdlib_socket(far.dup()))
            async with stream:
                return messages.answer_line(await streams._dispatch(stream, {"echo": echo}))

    def run(data):
        is_answer, line = split(data, 1)
        assert isinstance(messages.read_answer(line if is_answer else trio.run(serve, line), "the daemon"), dict)

    arguments = {"path": "/a\u00e9", "numbers": [1, 2.5, None, {"deep": [True]}]}
    seeds = [b"\0" + messages.request_line("echo", arguments), b"\1" + messages.answer_line(arguments)]
    return Target(seeds, run, [b"\1" + messages.answer_line(NotFoundError("gone"))])


TARGETS = frames, envelopes, invitations, local_lines
