"""What concerns a whole `CBFS_HOME`: its key agent, status and health checks, joining, recovery and shutdown."""

from cbfs.home.layout import Home as Home
