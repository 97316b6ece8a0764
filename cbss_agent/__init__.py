"""Keys and secrets: the key agent, the proxies, releasing a value, and placeholders."""

import cbfs.moved  # noqa: F401
