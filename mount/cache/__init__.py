"""What a mount keeps on this machine's disk, all of it encrypted."""
