"""Calls to one server, over a connection that is made when needed and replaced when lost.

A call that loses its connection is sent again, so every request must be safe to repeat.
"""

import math
from collections.abc import Awaitable, Callable
from dataclasses import dataclass, field
from itertools import chain

import trio

from cbfs.errors import CbfsError, UnavailableError
from cbfs.transport import engines, frames
from cbfs.transport.budget import Budget
from cbfs.transport.endpoint import Endpoint
from cbfs.transport.outbound import CALL_BACKOFF, ConnectionLostError, Outbound
from cbfs.transport.path import find_path
from cbfs.transport.progress import Progress, with_queue_delay

MAX_BYTES_IN_FLIGHT = 8 << 20
MAX_CALLS_IN_FLIGHT = 64
# Larger requests may take only half of the calls, so that a small one never waits for room behind them.
_SMALL_REQUEST = 16 << 10
_MIN_BULK_CHARGE = 2 * MAX_BYTES_IN_FLIGHT // MAX_CALLS_IN_FLIGHT
# For each step. An attempt outlives the call that began it, so calls with short deadlines still get connected.
CONNECT_TIMEOUT = 20.0
# How long a server may ignore pings. It doubles when that was too little, so retries do not overload a slow server.
SILENCE_TIMEOUT, MAX_SILENCE_TIMEOUT = 3.0, 24.0

Call = Callable[[bytes], Awaitable[bytes]]
Greet = Callable[[Call], Awaitable[None]]


@dataclass
class _Attempt:
    """One connection, from before it exists until it ends."""

    scope: trio.CancelScope = field(default_factory=trio.CancelScope)
    settled: trio.Event = field(default_factory=trio.Event)
    step_began: float = field(default_factory=trio.current_time)
    """The steps are finding the path, the handshake and the greeting."""
    connection: Outbound | None = None
    failure: CbfsError | None = None

    def is_over(self) -> bool:
        return self.settled.is_set() and (self.connection is None or self.connection.ended)

    def greeted_connection(self) -> Outbound:
        if self.failure:
            raise self.failure
        assert self.connection
        return self.connection


class Channel:
    """`greet` runs on each new connection before any call does. Background tasks run in `nursery`.

    The channel's bytes also count towards `whole`.
    """

    def __init__(
        self,
        nursery: trio.Nursery,
        endpoint: Endpoint,
        *,
        greet: Greet | None = None,
        engine: str | None = None,
        whole: Progress | None = None,
    ) -> None:
        self.endpoint = endpoint
        self.progress = Progress(whole)
        self._nursery = nursery
        self._greet = greet
        self._engine_name = engines.choose(engine)
        self._bulk_bytes = Budget(MAX_BYTES_IN_FLIGHT)
        self._calls = Budget(MAX_CALLS_IN_FLIGHT)
        self._silence_timeout = SILENCE_TIMEOUT
        self._attempt: _Attempt | None = None
        self._closed = False

    async def call(
        self,
        payload: bytes,
        *,
        timeout: float = math.inf,
        stall_timeout: float = math.inf,
        connect_timeout: float = math.inf,
    ) -> bytes:
        """Returns the server's reply. `timeout` covers waiting for room, connecting and the exchange.

        `stall_timeout` covers the same, but starts again whenever the channel makes progress.
        `connect_timeout` ends the call sooner if the server is not just slow but does not respond at all.
        """
        frames.check_size(payload)
        with trio.move_on_after(max(timeout, 0)):
            with self.progress.watch(stall_timeout):
                await trio.lowlevel.checkpoint_if_cancelled()
                if len(payload) <= _SMALL_REQUEST:
                    return await self._call_in_turn(payload, connect_timeout)
                charge = max(len(payload), _MIN_BULK_CHARGE)
                await self._bulk_bytes.take(charge)
                try:
                    return await self._call_in_turn(payload, connect_timeout)
                finally:
                    self._bulk_bytes.give_back(charge)
            raise UnavailableError(
                f"{self.endpoint.address} did not answer, and made no progress for {stall_timeout:g} s"
            )
        raise UnavailableError(f"{self.endpoint.address} did not answer within {timeout:g} s")

    def close(self) -> None:
        """Tells the server, and fails the calls in flight and all later ones."""
        self._closed = True
        if attempt := self._attempt:
            attempt.scope.cancel()
            if attempt.connection:
                attempt.connection.end("the channel was closed")

    async def _call_in_turn(self, payload: bytes, connect_timeout: float) -> bytes:
        await self._calls.take(1)
        try:
            return await self._call_until_answered(payload, connect_timeout)
        finally:
            self._calls.give_back(1)

    async def _call_until_answered(self, payload: bytes, connect_timeout: float) -> bytes:
        delays = chain([0.0], CALL_BACKOFF.delays())
        while True:
            try:
                connection = await self._connection(connect_timeout)
                reply = await connection.call(payload)
            except ConnectionLostError:
                await trio.sleep(next(delays))
            else:
                self._silence_timeout = SILENCE_TIMEOUT
                return reply

    async def _connection(self, timeout: float) -> Outbound:
        attempt = self._current_attempt()
        while not attempt.settled.is_set():
            deadline = attempt.step_began + with_queue_delay(self.progress.round_trip, timeout)
            if deadline <= trio.current_time():
                raise UnavailableError(f"{self.endpoint.address} does not answer")
            with trio.move_on_at(deadline):
                await attempt.settled.wait()
        return attempt.greeted_connection()

    def _current_attempt(self) -> _Attempt:
        if not self._closed and (self._attempt is None or self._attempt.is_over()):
            attempt = _Attempt()
            try:
                self._nursery.start_soon(self._run, attempt, name=f"channel to {self.endpoint.address}")
                self._attempt = attempt
            except RuntimeError:
                # The nursery has exited.
                self._closed = True
        if self._closed or self._attempt is None:
            raise UnavailableError(f"the channel to {self.endpoint.address} is closed")
        return self._attempt

    async def _run(self, attempt: _Attempt) -> None:
        try:
            with attempt.scope:
                async with trio.open_nursery() as tasks:
                    await self._establish(attempt, tasks)
        except BaseException:
            # The owner's nursery is going down, and would cancel any further attempt too.
            self._closed = True
            raise
        finally:
            if attempt.connection and attempt.connection.went_silent:
                self._silence_timeout = min(2 * self._silence_timeout, MAX_SILENCE_TIMEOUT)

    async def _establish(self, attempt: _Attempt, tasks: trio.Nursery) -> None:
        failure: CbfsError | None = ConnectionLostError(f"could not connect to {self.endpoint.address}")
        try:
            with trio.move_on_after(CONNECT_TIMEOUT) as step_scope:

                def begin_step() -> None:
                    # A step takes a round trip or two, and there is no better estimate yet.
                    self.progress.round_trip = (trio.current_time() - attempt.step_began) / 2
                    attempt.step_began = trio.current_time()
                    step_scope.deadline = attempt.step_began + CONNECT_TIMEOUT

                connection = attempt.connection = await self._open()
                begin_step()
                tasks.start_soon(connection.run_timers)
                tasks.start_soon(connection.listen)
                await connection.handshake()
                begin_step()
                if self._greet:
                    await self._greet(connection.call)
                failure = None
        except CbfsError as error:
            failure = error
        finally:
            attempt.failure = failure
            attempt.settled.set()
            if failure and attempt.connection:
                attempt.connection.end("it could not be set up")

    async def _open(self) -> Outbound:
        engine = engines.load(self._engine_name)
        try:
            path = await find_path(self.endpoint.host, self.endpoint.port, engine.MAX_DATAGRAM_SIZE)
        except (OSError, UnicodeError) as error:
            cause = getattr(error, "strerror", error)
            raise UnavailableError(f"cannot reach {self.endpoint.address}: {cause}") from error
        try:
            return Outbound(engine, self.endpoint, path, self._silence_timeout, self.progress)
        except BaseException:
            path.udp.close()
            raise
