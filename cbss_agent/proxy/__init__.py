"""The proxy: it holds shares, signs for runners that are entitled, and takes part in ceremonies."""
