"""Manifests held in memory, for testing the rules apart from the network."""

from cbfs.crypto.keys import SecretKey
from cbfs.ids import ObjectId
from cbfs.manifest import layout
from cbfs.manifest.extents import read_extent, read_range
from cbfs.manifest.inode import ROOT, Link
from cbfs.manifest.items import item_changes
from cbfs.manifest.links import required
from cbfs.manifest.snapshot import Revision, Snapshot
from cbfs.tree.nodes import NODE, NodeRef, Nodes, Piece
from cbfs.tree.update import update


class MemoryPacks:
    def __init__(self):
        self.objects = {}
        self.reads = 0
        self.nodes = self.fresh_nodes()

    def fresh_nodes(self):
        return Nodes(SecretKey(bytes(32)), self.read)

    def write(self, data):
        object_id = ObjectId(len(self.objects).to_bytes(32))
        self.objects[object_id] = data
        return [Piece(object_id, 0, len(data))]

    def store(self, node):
        """With its right hash, whatever it holds."""
        encoded = NODE.dump(node)
        return NodeRef(self.nodes.hash(node, encoded), tuple(self.write(encoded)))

    def read(self, piece):
        self.reads += 1
        return self.objects[piece.object_id][piece.position : piece.position + piece.length]

    def read_extent(self, extent):
        return read_extent(extent, self.read)

    def empty(self):
        return Snapshot(self.nodes, Revision.empty(0))

    def commit(self, base, draft):
        old = base.revision
        root = update(self.nodes, old.tree, item_changes(draft, base).items, self.write, layout.FANOUT_BITS).root
        return Snapshot(self.nodes, draft.next_revision(old, root))


def contents(view, read):
    """Each path's bytes, or None for a directory. It also checks that the view is a sound tree."""
    found, links = {}, {}
    pending = [("", required(view, ROOT))]
    while pending:
        prefix, directory = pending.pop()
        children = [(name, required(view, number)) for name, number in view.children(directory.number)]
        assert directory.subdirectories == sum(child.is_directory for _, child in children)
        for name, child in children:
            assert view.lookup(directory.number, name) == child.number
            links.setdefault(child.number, []).append(Link(directory.number, name))
            path = prefix + name.decode()
            if child.is_directory:
                assert len(child.links) == 1
                found[path] = None
                pending.append((path + "/", child))
            else:
                extents = view.content(child.number)
                assert child.allocated == sum(extent.length for extent in extents)
                found[path] = read_range(extents, 0, child.size, read)
    for number, names in links.items():
        assert tuple(sorted(names)) == required(view, number).links
    if isinstance(view, Snapshot):
        assert view.revision.inode_count == len(links) + 1, "some inode cannot be reached from the root"
        assert view.revision.file_bytes == sum(required(view, number).allocated for number in links)
    return found
