"""A writer has the key of the hashes, so a reader cannot rely on them for a manifest's shape."""

import stat
from dataclasses import replace

import pytest

from cbfs.codec import decode, encode
from cbfs.errors import DecodeError, IntegrityError
from cbfs.manifest import layout, paths
from cbfs.manifest.draft import Draft
from cbfs.manifest.inode import ROOT, Inode, Link
from cbfs.manifest.snapshot import Revision, Run, Snapshot
from cbfs.tree import search
from cbfs.tree.nodes import Branch, Leaf
from cbfs.tree.update import update
from tests.support.memory import MemoryPacks

LEAF = Leaf((b"a", b"b"), (b"", b""))


def tower(packs, levels, width=1):
    ref = packs.store(LEAF)
    for level in levels:
        ref = packs.store(Branch(level, LEAF.keys[-width:], (ref,) * width))
    return ref


def overlapping(packs):
    children = (packs.store(LEAF), packs.store(Leaf((b"a", b"c"), (b"", b""))))
    return packs.store(Branch(1, (b"b", b"c"), children))


def repeated_pieces(packs):
    ref = packs.store(LEAF)
    return ref._replace(pieces=(*ref.pieces, ref.pieces[0]._replace(length=0)))


FORGED_TREES = {
    "too deep for the stack": lambda packs: tower(packs, [1] * 2000),
    "too high": lambda packs: tower(packs, range(1, 100)),
    "one leaf a billion times": lambda packs: tower(packs, range(1, 31), width=2),
    "unsorted": lambda packs: packs.store(Leaf((b"b", b"a"), (b"", b""))),
    "overlapping": overlapping,
    "a pack twice in a node": repeated_pieces,
}


@pytest.mark.parametrize("forge", FORGED_TREES.values(), ids=FORGED_TREES)
def test_a_forged_tree_is_refused_by_every_walk(forge):
    root = forge(packs := MemoryPacks())
    for walk in (
        lambda: list(search.scan(packs.nodes, root)),
        lambda: list(search.difference(packs.nodes, None, root)),
        lambda: update(packs.nodes, root, {b"a": b"1", b"z": b"1"}, packs.write, layout.FANOUT_BITS),
    ):
        with pytest.raises(IntegrityError):
            walk()


def snapshot_of(items):
    packs = MemoryPacks()
    tree = update(packs.nodes, None, items, packs.write, layout.FANOUT_BITS).root
    return Snapshot(packs.nodes, replace(Revision.empty(0), tree=tree, used_numbers=(Run(1, 9),)))


def directory(number, *links):
    inode = Inode(number, stat.S_IFDIR, 0, 0, 0, 0, 0, links)
    return {layout.prefix(number, layout.INODE): layout.INODE_VALUE.dump(inode)}


def test_a_directory_inside_itself_ends_every_walk():
    top, loop = Link(ROOT, b"d"), Link(2, b"d")
    view = snapshot_of(directory(2, loop) | {layout.child_key(each): layout.child_value(2) for each in (top, loop)})
    for walk in (
        lambda: list(paths.walk(view, view.inode(ROOT))),
        lambda: paths.path_of(view, loop),
        lambda: paths.remove_tree(Draft(view), view.inode(ROOT), b"d", 0),
    ):
        with pytest.raises(IntegrityError, match="more than one place"):
            walk()


def test_malformed_items_are_damage():
    (second,) = directory(2).values()
    for items, read in [
        ({b"short": b""}, Snapshot.with_lost_bytes),
        ({layout.child_key(Link(ROOT, b"a")): b"\xff" * 9}, lambda view: view.lookup(ROOT, b"a")),
        ({layout.prefix(3, layout.INODE): second}, lambda view: view.inode(3)),
        (directory(2), lambda view: paths.path_of(view, Link(2, b"a"))),
    ]:
        with pytest.raises(IntegrityError):
            read(snapshot_of(items))


def test_a_revision_with_no_numbers_does_not_decode():
    encoded = encode(Revision.empty(0))
    runs = encode((Run(ROOT, ROOT),), tuple[Run, ...])
    with pytest.raises(DecodeError, match="root's number"):
        decode(Revision, encoded.replace(runs, bytes(8)))
