"""The FUSE filesystem, its write-back cache and its sync worker."""
