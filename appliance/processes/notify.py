"""The sd_notify protocol: datagrams that tell systemd how a service is doing. Without systemd, nothing is sent."""

import logging
import os
import socket
from typing import Self

from cbfs.immutable import immutable

log = logging.getLogger(__name__)

_SEND_TIMEOUT = 5.0
_MICROSECONDS = 1_000_000


@immutable
class Notifier:
    address: str | None = None
    watchdog_seconds: float | None = None

    @classmethod
    def take_from_environment(cls) -> Self:
        """Removes the variables, so that no child notifies systemd as the service. Call it before starting any."""
        address = os.environ.pop("NOTIFY_SOCKET", "")
        period, watched = os.environ.pop("WATCHDOG_USEC", ""), os.environ.pop("WATCHDOG_PID", "")
        if not address.startswith(("/", "@")):
            return cls()
        is_watched = period.isdecimal() and int(period) > 0 and watched in ("", str(os.getpid()))
        return cls(
            "\0" + address[1:] if address.startswith("@") else address,
            int(period) / _MICROSECONDS if is_watched else None,
        )

    def ready(self, status: str) -> None:
        self._send(f"READY=1\nSTATUS={' '.join(status.split())}", _SEND_TIMEOUT)

    def stopping(self) -> None:
        self._send("STOPPING=1", _SEND_TIMEOUT)

    def extend_timeout(self, seconds: float) -> None:
        self._send(f"EXTEND_TIMEOUT_USEC={round(seconds * _MICROSECONDS)}", 0)

    async def keep_watchdog_alive(self) -> None:
        """A task and not a thread, so that a stuck event loop is what the watchdog notices."""
        import trio

        while self.watchdog_seconds:
            self._send("WATCHDOG=1", 0)
            await trio.sleep(self.watchdog_seconds / 2)

    def _send(self, message: str, timeout: float) -> None:
        """What is repeated anyway is sent with no timeout, so that a busy systemd does not hold up the service."""
        if self.address is None:
            return
        try:
            with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as sender:
                sender.settimeout(timeout)
                sender.sendto(message.encode(errors="replace"), self.address)
        except OSError as error:
            level = logging.WARNING if timeout else logging.DEBUG
            log.log(level, "could not tell systemd %s: %s", message.partition("\n")[0], error)
