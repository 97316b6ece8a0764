"""The FUSE side: requests from the kernel, and notifications to it."""
