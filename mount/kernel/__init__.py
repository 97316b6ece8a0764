"""The FUSE side: requests from the kernel, and notices to it."""
