"""The `cbfs` command, and the processes that it runs on this machine."""

import cbfs.moved  # noqa: F401
