"""Setting a flag in the FUSE_INIT reply that pyfuse3 has no option for.

A default ACL takes the place of the umask, so the mount must see the mode that a caller asked for. The kernel applies
the umask first unless the reply to FUSE_INIT has FUSE_DONT_MASK. For that one request, a socket replaces the
device under libfuse, and the flag is added to the reply on its way.
"""

import os
import socket
import struct

_FLAGS = struct.Struct("=I")
_FLAGS_OFFSET = 28
"""After the reply's header, the two parts of the protocol's version, and the read-ahead size."""
_DONT_MASK = 1 << 6
_BUFFER_SIZE = 2**16


class Handshake:
    def __init__(self, descriptor: int) -> None:
        """The request is queued by the mount itself, so reading it does not wait."""
        request = os.read(descriptor, _BUFFER_SIZE)
        self._descriptor, self._device = descriptor, os.dup(descriptor)
        self._ours, theirs = socket.socketpair(type=socket.SOCK_SEQPACKET)
        with theirs:
            os.dup2(theirs.fileno(), descriptor, inheritable=False)
        self._ours.send(request)

    def finish(self) -> None:
        """Adds the flag to libfuse's reply and passes it to the kernel. Call it once libfuse has answered."""
        with self._ours:
            reply = bytearray(self._ours.recv(_BUFFER_SIZE, socket.MSG_DONTWAIT))
        os.dup2(self._device, self._descriptor, inheritable=False)
        os.close(self._device)
        if len(reply) >= _FLAGS_OFFSET + _FLAGS.size:
            _FLAGS.pack_into(reply, _FLAGS_OFFSET, _FLAGS.unpack_from(reply, _FLAGS_OFFSET)[0] | _DONT_MASK)
        os.write(self._descriptor, reply)
