import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from cbfs.errors import IntegrityError
from cbfs.tree import search
from cbfs.tree.update import update
from tests.support.memory import MemoryPacks

KEYS = st.integers(0, 80).map(lambda number: b"%02d" % number)
BATCHES = st.lists(st.dictionaries(KEYS, st.none() | st.sampled_from([b"", b"x", b"y"]), max_size=60), max_size=8)


def pieces_of(packs, root):
    return {piece for _, ref in search.node_refs(packs.nodes, root) for piece in ref.pieces}


@settings(max_examples=300)
@given(BATCHES, st.integers(1, 3), st.booleans())
def test_a_tree_is_the_map_that_it_was_given_however_it_got_there(batches, fanout_bits, vacating):
    packs, root, model, live = MemoryPacks(), None, {}, set()
    for batch in batches:
        vacate = {piece.object_id for piece in sorted(live)[::3]} if vacating else set()
        old_root, old_model = root, model
        rewritten = update(packs.nodes, root, batch, packs.write, fanout_bits, vacate)
        root, model = rewritten.root, {key: value for key, value in (model | batch).items() if value is not None}
        live = (live | set(rewritten.written)) - set(rewritten.freed)

        assert list(search.scan(packs.nodes, root)) == sorted(model.items())
        assert dict(search.scan(packs.nodes, root, b"3")) == {k: v for k, v in model.items() if k.startswith(b"3")}
        assert all(search.get(packs.nodes, root, key) == model.get(key) for key in batch)
        assert live == pieces_of(packs, root)
        assert len(set(rewritten.freed)) == len(rewritten.freed)
        assert not vacate & {piece.object_id for piece in live}
        at_once = update(packs.nodes, None, model, packs.write, fanout_bits).root
        assert (root and root.hash) == (at_once and at_once.hash)
        pairs = ((key, old_model.get(key), model.get(key)) for key in sorted({*old_model, *model}))
        assert list(search.difference(packs.nodes, old_root, root)) == [pair for pair in pairs if pair[1] != pair[2]]


def test_one_change_to_a_large_tree_touches_one_path():
    packs = MemoryPacks()
    root = update(packs.nodes, None, {b"%06d" % n: b"value" for n in range(30_000)}, packs.write, 4).root
    depth = packs.nodes.load(root).level + 1

    packs.reads = 0
    changed = update(packs.fresh_nodes(), root, {b"015000": b"other"}, packs.write, 4)
    assert packs.reads == len(changed.written) == len(changed.freed) == depth

    packs.reads = 0
    assert list(search.difference(packs.fresh_nodes(), root, changed.root)) == [(b"015000", b"value", b"other")]
    assert packs.reads == 2 * depth


def test_a_node_that_is_not_the_one_named_is_refused():
    packs = MemoryPacks()
    root = update(packs.nodes, None, {b"key": b"value"}, packs.write, 4).root
    object_id = root.pieces[0].object_id
    packs.objects[object_id] = packs.objects[object_id].replace(b"value", b"other")
    with pytest.raises(IntegrityError):
        search.get(packs.fresh_nodes(), root, b"key")
