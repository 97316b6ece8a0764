"""Running jobs on this machine: their mounts, their sandbox and their bounds."""
