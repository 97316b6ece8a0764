"""Running under systemd and mount(8): the units, their installation, and the mount helper."""
