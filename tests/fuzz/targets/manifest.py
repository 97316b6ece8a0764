"""Manifests, heads and catalogs as a hostile writer could make them: it has the key, so every hash is right."""

import stat
from contextlib import suppress
from dataclasses import replace
from types import SimpleNamespace
from typing import NamedTuple

from cbfs.codec import U8, decode, encode
from cbfs.errors import CbfsError, IntegrityError
from cbfs.ids import JobId, Nonce, ObjectId, VolumeId
from cbfs.manifest import extents, layout, paths
from cbfs.manifest.draft import Draft
from cbfs.manifest.extents import Extent, Lost, Stored
from cbfs.manifest.inode import ROOT, SELF, Inode, Link, Xattr
from cbfs.manifest.items import item_changes
from cbfs.manifest.links import add_link, required
from cbfs.manifest.snapshot import Snapshot
from cbfs.objects.descriptor import ObjectName, open_object, seal_object
from cbfs.objects.erasure import Erasure
from cbfs.objects.placement import StoredObject
from cbfs.tree import search
from cbfs.tree.nodes import Branch, Leaf
from cbfs.tree.update import update
from cbfs.volume.authorship import Action, Authorship
from cbfs.volume.catalog import ENTRY, HEAD, CatalogEntry, Commit, Head, Tally
from cbfs.volume.inspection import inspect
from tests.fuzz.contract import Target, pick, round_trip, split
from tests.support.memory import MemoryPacks

_NOTHING_MOVED = SimpleNamespace(gained=(), lost=())


class Packs(MemoryPacks):
    def read(self, piece):
        if piece.object_id not in self.objects:
            raise IntegrityError("there is no such object")
        return super().read(piece)

    def copy(self):
        other = Packs()
        other.objects = dict(self.objects)
        return other


class _Drawn(NamedTuple):
    """A node whose children are named by their places among the nodes before it."""

    level: U8
    keys: tuple[bytes, ...]
    values: tuple[bytes, ...]
    children: tuple[U8, ...]


def _drawing(nodes, ref, drawn):
    node = nodes.load(ref)
    if isinstance(node, Leaf):
        drawn.append(_Drawn(0, node.keys, node.values, ()))
    else:
        drawn.append(
            _Drawn(node.level, node.keys, (), tuple(len(_drawing(nodes, each, drawn)) - 1 for each in node.children))
        )
    return drawn


def sample_draft(base):
    draft = Draft(base)
    contents = extents.inline(b"text"), [Extent(0, 4, Stored(ObjectId(bytes(32))), 0)], [Extent(2**24, 4, Lost(), 0)]
    directory = add_link(draft, Inode(2, stat.S_IFDIR, SELF, SELF, 0, 0, 0), required(draft, ROOT), b"folder", 0)
    for number, content in enumerate(contents, 3):
        inode = Inode(
            number, stat.S_IFREG, SELF, SELF, 0, 0, 0, (), content[0].end, 4, xattrs=(Xattr(b"user.a", b"b"),)
        )
        add_link(draft, inode, directory, b"file-%d" % number, 0)
        draft.set_content(number, content)
    return draft


def _commit_of(revision):
    return Commit(None, Head(revision, None, (), 0, (), Tally(0, 0, 0), ""))


def _read_files(packs, snapshot):
    for names, inode in paths.walk(snapshot, required(snapshot, ROOT)):
        paths.find(snapshot, names)
        for link in inode.links:
            paths.path_of(snapshot, link)
        with suppress(IntegrityError):
            extents.read_range(snapshot.content(inode.number), 0, min(inode.size, 4096), packs.read_extent)


def _exercise(packs, old, commit):
    """Every reader gets its turn, also after another has refused."""
    snapshot, tree = Snapshot(packs.nodes, commit.head.revision), commit.head.revision.tree
    readers = [
        lambda: inspect(packs.nodes, _commit_of(old.revision), packs.nodes, commit, _NOTHING_MOVED, ()),
        lambda: [paths.path_of(snapshot, link) for link in snapshot.conflicts()],
        lambda: list(old.changed_inodes(snapshot)),
        lambda: list(search.node_refs(packs.nodes, tree)),
        lambda: update(
            packs.nodes, tree, {layout.child_key(Link(ROOT, b"new")): layout.child_value(2)}, packs.write, 1
        ),
        snapshot.with_lost_bytes,
    ]
    for read in readers:
        with suppress(CbfsError):
            read()
    _read_files(packs, snapshot)


def manifest_nodes(directory, stack):
    origin = Packs()
    draft = sample_draft(old := origin.empty())
    items = item_changes(draft, old).items
    roots = [update(origin.nodes, None, items, origin.write, bits).root for bits in (1, 2, layout.FANOUT_BITS)]

    def run(data):
        packs, refs = Packs(), []
        for level, keys, values, children in decode(tuple[_Drawn, ...], data):
            is_branch = children and refs
            node = Branch(level, keys, tuple(pick(refs, at) for at in children)) if is_branch else Leaf(keys, values)
            refs.append(packs.store(node))
        _exercise(packs, packs.empty(), _commit_of(draft.next_revision(old.revision, refs[-1] if refs else None)))

    return Target([encode(tuple(_drawing(origin.nodes, root, [])), tuple[_Drawn, ...]) for root in roots], run)


def heads(directory, stack):
    """The first byte says whether the rest is a head or an entry of a catalog."""
    origin, volume_id = Packs(), VolumeId.random()
    snapshot = origin.commit(origin.empty(), sample_draft(origin.empty()))
    descriptor, shards = seal_object(ObjectName(volume_id, "data", Nonce.random()), b"x" * 40, None, Erasure())
    entry = CatalogEntry(StoredObject(descriptor, ()), 40)
    catalog = origin.store(Leaf((descriptor.object_id,), (ENTRY.dump(entry),)))
    head = Head(snapshot.revision, catalog, (entry,), 0, catalog.pieces, Tally(4, 0, 0), "message")

    def run(data):
        is_entry, body = split(data, 1)
        packs = origin.copy()
        if is_entry:
            found = round_trip(ENTRY, body).stored
            commit = Commit(None, replace(head, catalog=packs.store(Leaf((found.object_id,), (body,)))))
        else:
            commit = Commit(None, round_trip(HEAD, body))
        _exercise(packs, packs.empty(), commit)
        for each in commit.objects(packs.nodes):
            layout = each.stored.placement().layout
            # A reader takes only the shards that match their hashes and their size.
            size = layout.erasure.shard_size(layout.ciphertext_size)
            held = {
                at: shards[at] for at in range(1, min(len(shards), layout.erasure.total)) if len(shards[at]) == size
            }
            assert open_object(volume_id, each.stored.descriptor, held, None) == b"x" * 40

    return Target([b"\0" + HEAD.dump(head), b"\1" + ENTRY.dump(entry)], run)


def authorships(directory, stack):
    def run(data):
        if found := Authorship.at_end_of(data):
            assert data.endswith(found.dump())

    return Target([b"nodes" + Authorship("laptop", "try", JobId.random(), Action.MERGE, b"a/b").dump()], run)


TARGETS = manifest_nodes, heads, authorships
