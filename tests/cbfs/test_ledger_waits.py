"""How long a request waits for the ledger, on the virtual clock, and how large an answer may be."""

import httpcore
import pytest
import trio

from cbfs.chain import https
from cbfs.errors import UnavailableError
from cbfs.transport.endpoint import Endpoint, Fingerprint


class Stream(httpcore.AsyncNetworkStream):
    """Moves `step` bytes a second, either way."""

    def __init__(self, answer, step):
        self._unread = b"HTTP/1.1 200 OK\r\nContent-Length: %d\r\n\r\n%b" % (len(answer), answer)
        self._step = step

    async def read(self, max_bytes, timeout=None):
        await trio.sleep(1)
        size = max(self._step, self._unread.find(b"\r\n\r\n") + 4)
        data, self._unread = self._unread[:size], self._unread[size:]
        return data

    async def write(self, buffer, timeout=None):
        await trio.sleep(len(buffer) // max(self._step, 1000))

    async def start_tls(self, *_, **__):
        return self

    async def aclose(self):
        pass


@pytest.fixture
def send(monkeypatch):
    async def run(body, answer, step):
        async def connect(*_, **__):
            return Stream(answer, step)

        monkeypatch.setattr("httpcore._backends.auto.AutoBackend.connect_tcp", connect)
        async with https.PinnedHttps.open(lambda: [Endpoint("127.0.0.1", 1, Fingerprint.random())]) as client:
            return await client.send("POST", "/", {}, body)

    return run


@pytest.mark.parametrize(("body", "answer"), [(2_000_000, 10), (10, 2_000_000)], ids=["request", "answer"])
async def test_a_large_message_takes_as_long_as_the_link_needs(send, autojump_clock, body, answer):
    assert await send(bytes(body), bytes(answer), 20_000) == bytes(answer)


async def test_an_answer_that_trickles_is_given_up_on(send, autojump_clock):
    with trio.fail_after(15), pytest.raises(UnavailableError, match="in time"):
        await send(b"", bytes(1000), 1)


async def test_an_answer_past_the_limit_is_refused(send, autojump_clock, monkeypatch):
    monkeypatch.setattr(https, "MAX_ANSWER_SIZE", 100_000, raising=False)
    assert await send(b"", bytes(100_000), 60_000)
    with pytest.raises(UnavailableError, match="larger than"):
        await send(b"", bytes(200_000), 60_000)
