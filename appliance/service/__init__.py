"""Running as a system service: configuration, supervision by systemd, metrics, units and the mount helper."""
