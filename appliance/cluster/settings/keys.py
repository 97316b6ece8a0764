"""Every configuration key. Each is also a flag, and all but `join_file` are fields of `Configuration`."""

from appliance.cluster.settings import values
from cbfs.immutable import immutable

PORTS = {"relay": 9600, "proxy": 9601, "ledger": 9500, "runner": 9700}
_ALL = tuple(PORTS)
_RELAY, _PEERS, _LEDGER, _RUNNER = ("relay",), ("relay", "proxy"), ("ledger",), ("runner",)


@immutable
class Key:
    name: str
    roles: tuple[str, ...]
    parse: values.Parser
    metavar: str
    help: str

    @property
    def flag(self) -> str:
        return "--" + self.name.replace("_", "-")


_TABLE = (
    Key("data_dir", _ALL, values.path, "DIR", "Where its keys and data are kept. By default $STATE_DIRECTORY."),
    Key("listen", _ALL, values.address, "HOST:PORT", "Where to listen. By default 127.0.0.1:{port}."),
    Key("advertise", _ALL, values.reachable_host, "HOST", "The host that others connect to. By default listen's."),
    Key("metrics", _ALL, values.address_or_off, "HOST:PORT", "Where Prometheus reads, or `off`. By default loopback."),
    Key("join", _ALL, values.text, "STRING", "The cluster's join string. Prefer a file, which `ps` does not show."),
    Key("join_file", _ALL, values.path, "FILE", "A file that holds the join string."),
    Key("log_level", _ALL, values.log_level, "LEVEL", "debug, info (the default), warning or error."),
    Key("capacity", _RELAY, values.size, "SIZE", "The most to store, such as 500GiB."),
    Key("region", _RELAY, values.region, "NAME", "Where it is, in up to 4 ASCII characters."),
    Key("peer_connections", _PEERS, values.count, "N", "The most connections from one peer. By default 64."),
    Key("peer_requests", _PEERS, values.count, "N", "The most requests at once from one peer. By default 32."),
    Key("peer_bytes", _PEERS, values.size, "SIZE", "The most bytes in flight for one peer. By default 48MiB."),
    Key("etcd", _LEDGER, values.urls, "URL", "An etcd member to keep the ledger in. May be repeated."),
    Key("etcd_ca", _LEDGER, values.file_or_credential, "FILE", "The authority that signed etcd's certificate."),
    Key("etcd_cert", _LEDGER, values.file_or_credential, "FILE", "The client certificate for etcd."),
    Key("etcd_key", _LEDGER, values.file_or_credential, "FILE", "That certificate's private key."),
    Key("allow_command", _RUNNER, values.texts, "NAME", "A program that jobs may run. May be repeated."),
    Key("mcp_server", _RUNNER, values.texts, "NAME=COMMAND", "A stdio MCP server for jobs. May be repeated."),
    Key("allow_network", _RUNNER, values.texts, "CIDR", "Private addresses that HTTP jobs may reach. May be repeated."),
    Key("expose", _RUNNER, values.paths, "PATH", "More that jobs may read, beside the system. May be repeated."),
    Key("isolation", _RUNNER, values.isolation, "KIND", "full (the default), files (commands get the network) or off."),
    Key("account", _RUNNER, values.texts, "ADDRESS", "Take jobs only from this account. May be repeated."),
    Key("jobs", _RUNNER, values.count, "N", "The most jobs at once. By default 8."),
    Key("price", _RUNNER, values.amount, "CBY", "What it asks for each job. By default 0."),
)
KEYS = {key.name: key for key in _TABLE}


def keys_of(role: str) -> list[Key]:
    return [key for key in _TABLE if role in key.roles]
