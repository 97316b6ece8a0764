"""Log lines on standard error: with a time for a file or a terminal, and with a priority for the journal."""

import logging
import os
import sys

_PACKAGES = ("appliance", "cbfs", "cbfs_runner", "cbss_agent", "ledger", "mount", "relay")
_PRIORITIES = ((logging.CRITICAL, 2), (logging.ERROR, 3), (logging.WARNING, 4), (logging.INFO, 6))
_DEBUG_PRIORITY = 7


class _JournalFormatter(logging.Formatter):
    """The journal makes an entry of each line, and adds the time and the process itself."""

    def format(self, record: logging.LogRecord) -> str:
        priority = next((number for level, number in _PRIORITIES if record.levelno >= level), _DEBUG_PRIORITY)
        return "\n".join(f"<{priority}>{line}" for line in super().format(record).splitlines())


def stderr_is_the_journal() -> bool:
    """The variable alone proves nothing: a child inherits it even when its standard error goes elsewhere."""
    try:
        status = os.fstat(sys.stderr.fileno())
    except (OSError, ValueError, AttributeError):
        return False
    return os.environ.get("JOURNAL_STREAM") == f"{status.st_dev}:{status.st_ino}"


def configure_logging(level_name: str) -> None:
    handler = logging.StreamHandler()
    if stderr_is_the_journal():
        handler.setFormatter(_JournalFormatter("%(name)s: %(message)s"))
    else:
        handler.setFormatter(logging.Formatter("%(asctime)s %(process)d %(levelname)s %(name)s: %(message)s"))
    level = logging.getLevelNamesMapping()[level_name.upper()]
    # Libraries stay quiet even at `debug`, where some of them print what they send.
    logging.basicConfig(level=max(level, logging.WARNING), handlers=[handler])
    for package in _PACKAGES:
        logging.getLogger(package).setLevel(level)
