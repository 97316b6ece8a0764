"""Every command, by topic. A command's module is imported only when that command is asked for."""

from collections.abc import Iterator, MutableMapping
from importlib import import_module
from typing import Any

import click

PIPE_CLOSED = 141

# Under each heading: the command, the module whose COMMANDS has it, and its line in `cbfs --help`.
TOPICS = {
    "Mounts": (
        ("mount", "mounts", "Mount a volume, making whatever it needs"),
        ("unmount", "mounts", "Commit, then unmount"),
        ("commit", "mounts", "Publish this machine's changes now"),
        ("pull", "mounts", "Bring a mount up to date now"),
        ("status", "cluster", "Show the mounts, the relays and the ledger"),
    ),
    "Forks and history": (
        ("fork", "forks", "Try something on an instant copy; review, merge or drop it"),
        ("log", "history", "List commits"),
        ("diff", "diffs", "Show what differs between two commits"),
        ("undo", "undo", "Take back the last burst of changes in this folder"),
        ("restore", "undo", "Put the tree, or one path, back as it was"),
        ("snapshot", "history", "Name a commit, and so keep it"),
    ),
    "Files without a mount": (
        ("put", "files", "Store a file or a tree"),
        ("get", "files", "Fetch a file or a tree"),
        ("ls", "files", "List a directory"),
        ("rm", "files", "Remove files"),
    ),
    "Secrets and jobs": (
        ("secrets", "secrets", "Store values, so that files hold only ${KEY}"),
        ("run", "run", "Run a command with keys, or with one folder"),
        ("mcp", "mcp", "Give an MCP server keys that its client never sees"),
        ("job", "jobs", "Have a runner do some work in a sandbox"),
        ("tee", "attestation", "Attest runners, for secrets that require it"),
    ),
    "Volumes": (
        ("volume", "volumes", "Create, inspect and delete volumes"),
        ("verify", "cluster", "Check every shard, and repair"),
        ("compact", "upkeep", "Rewrite packs that are mostly dead"),
        ("rebalance", "upkeep", "Even out the shards among the relays"),
        ("recover", "upkeep", "Rebuild a lost ledger's record of your volumes"),
    ),
    "Accounts": (
        ("login", "identity", "Unlock the keys"),
        ("auth", "identity", "Manage the delegated key, or join a cluster"),
        ("invite", "ledger", "Let a server or an account join"),
        ("pay", "ledger", "Send tokens"),
    ),
    "This machine": (
        ("up", "cluster", "Start or grow the embedded cluster"),
        ("down", "cluster", "Commit, unmount and stop everything"),
        ("doctor", "upkeep", "Look for faults, and say what to do about each"),
        ("completion", "completion", "Print the tab completion for bash, zsh or fish"),
        ("systemd", "systemd", "Install system services and fstab support"),
        ("retire", "cluster", "Hand the embedded cluster's work to outside servers"),
    ),
    "Servers": (
        ("relay", "relays", "Relays, which keep the shards"),
        ("proxy", "proxies", "Proxies, which hold the shares of release keys"),
        ("ledger", "ledger", "The ledger's servers"),
        ("runner", "runners", "Runners, which carry out jobs"),
        ("agent", "agent", "The key agent"),
    ),
}
_SUMMARIES = {name: summary for rows in TOPICS.values() for name, _, summary in rows}
_MODULES = {name: module for rows in TOPICS.values() for name, module, _ in rows}
_HIDDEN = {"mount-helper": "systemd", "umount-helper": "systemd"}


class _Commands(MutableMapping[str, click.Command]):
    def __init__(self) -> None:
        self._entries: dict[str, str | click.Command] = {**_MODULES, **_HIDDEN}

    def __getitem__(self, name: str) -> click.Command:
        entry = self._entries[name]
        if not isinstance(entry, str):
            return entry
        commands: tuple[click.Command, ...] = import_module(f"appliance.cli.{entry}").COMMANDS
        return next(command for command in commands if command.name == name)

    def __setitem__(self, name: str, command: click.Command) -> None:
        self._entries[name] = command

    def __delitem__(self, name: str) -> None:
        del self._entries[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._entries)

    def __len__(self) -> int:
        return len(self._entries)


class _Catalogue(click.Group):
    def format_commands(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        width = max(map(len, _SUMMARIES))
        for topic, rows in TOPICS.items():
            with formatter.section(topic):
                formatter.write_dl([(name.ljust(width), summary) for name, _, summary in rows])

    def invoke(self, ctx: click.Context) -> Any:
        # Left to click, a closed pipe, as with `| head`, would look like any other failure.
        try:
            return super().invoke(ctx)
        except BrokenPipeError:
            return PIPE_CLOSED


@click.group(
    cls=_Catalogue,
    commands=_Commands(),
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 120},
    epilog="`cbfs COMMAND --help` has the options and an example.",
)
@click.version_option(package_name="cbfs", message="cbfs %(version)s")
def cbfs() -> None:
    """An encrypted, erasure-coded filesystem for AI coding agents.

    State lives under CBFS_HOME (default ~/.cbfs). CBFS_PASSPHRASE unlocks keys without a prompt.

    \b
    Example:  cbfs mount /mnt/workspace
    """


def route_mount_helper(arguments: list[str]) -> list[str]:
    """Where the helper is not installed, mount(8) runs mount.fuse3, which runs `cbfs SOURCE DIR -o OPTIONS`."""
    is_from_mount = len(arguments) == 4 and arguments[2] == "-o" and arguments[0] not in cbfs.commands
    return ["mount-helper", *arguments] if is_from_mount else arguments
