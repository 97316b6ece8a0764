"""The warnings about a mount's secrets that `cbfs status` shows. They contain file names, so they are never logged."""

import os
from collections import deque
from collections.abc import Iterator
from contextlib import suppress
from itertools import islice
from pathlib import Path

from cbfs.manifest.inode import ROOT, Inode
from cbfs.manifest.links import child_of, required
from cbfs.manifest.paths import find
from cbfs.text import printable
from mount.fs import content
from mount.secrets.grants import Withheld
from mount.secrets.resolving import Resolver

_ENTRIES_SURVEYED = 2000
_MAX_FILE_WARNINGS = 50
_MAX_IGNORE_FILE_SIZE = 2**20


def survey(resolver: Resolver) -> None:
    """Resolves the files near the top of the mount, so that it can warn of them before any is opened."""
    draft, left = resolver.tree.state.draft, _ENTRIES_SURVEYED
    directories = deque([resolver.tree.identities.number(ROOT)])
    while directories and left > 0:
        for name, number in list(islice(draft.children(directories.popleft()), left)):
            inode, left = required(draft, number), left - 1
            if inode.is_directory and name not in (b".git", b"node_modules"):
                directories.append(number)
            elif resolver.may_need_view(inode):
                with suppress(Withheld):
                    resolver.update(number)


def warnings(resolver: Resolver) -> list[str]:
    return [*resolver.grants.warnings(), *islice(_about_files(resolver), _MAX_FILE_WARNINGS)]


def _about_files(resolver: Resolver) -> Iterator[str]:
    draft = resolver.tree.state.draft
    for number, (version, key) in resolver.scrubber.binary_files.items():
        inode = draft.inode(number)
        if inode and inode.version == version and (path := resolver.path_in_mount(inode.links[0])):
            yield f"{printable(path)} is not text, so it is stored with the value of {key} in it"
    for number in resolver.files.views:
        inode = draft.inode(number)
        keys = sorted({key for span in resolver.files.view(inode).spans for key, _ in span.sources}) if inode else []
        if inode and keys:
            shown = printable(resolver.path_in_mount(inode.links[0]) or inode.links[0].name)
            if not resolver.matching_path(inode):
                yield f"{shown} is stored with a placeholder for the value of {', '.join(keys)}, as other mounts show"
            if _git_would_add(resolver, inode):
                yield f"{shown} shows the value of {', '.join(keys)} and git does not ignore it; add it to .gitignore"


def _ignore_rules(resolver: Resolver, directory: Inode, *names: bytes) -> list[str]:
    inode = find(resolver.tree.state.draft, names, directory.number)
    if inode is None or not inode.is_regular:
        return []
    text = content.read(resolver.tree, inode.number, 0, _MAX_IGNORE_FILE_SIZE)
    return os.fsdecode(text).lstrip("\ufeff").splitlines()


def _user_ignore_rules() -> list[str]:
    with suppress(OSError, RuntimeError):
        base = Path(os.environ.get("XDG_CONFIG_HOME") or Path.home() / ".config")
        return os.fsdecode((base / "git/ignore").read_bytes()).splitlines()
    return []


def _is_ignored(lines: list[str], path: str) -> bool | None:
    from pathspec import GitIgnoreSpec

    usable = []
    for line in lines:
        # Git skips a pattern that it cannot parse.
        with suppress(ValueError):
            GitIgnoreSpec.from_lines([line])
            usable.append(line)
    return GitIgnoreSpec.from_lines(usable).check_file(path).include


def _git_would_add(resolver: Resolver, inode: Inode) -> bool:
    """Whether the file is in a git work tree and is not ignored. The nearest ignore file with a match decides."""
    draft, link, names = resolver.tree.state.draft, inode.links[0], list[bytes]()
    is_ignored = None
    while True:
        directory, names = required(draft, link.parent), [link.name, *names]
        lines = _ignore_rules(resolver, directory, b".gitignore")
        is_top = child_of(draft, directory.number, b".git") is not None
        if is_top:
            lines = [*_user_ignore_rules(), *_ignore_rules(resolver, directory, b".git", b"info", b"exclude"), *lines]
        if is_ignored is None:
            is_ignored = _is_ignored(lines, os.fsdecode(b"/".join(names)))
        if is_top or not directory.links:
            return is_top and not is_ignored
        link = directory.links[0]
