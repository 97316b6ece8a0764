"""The reference model: what each file must hold, and which changes may not be lost.

Every write makes a version, which the filesystem names by the inode's random `version` and which has known bytes. A
version is accounted for if it is in the final tree, if a writer that saw it removed it, or if one that was made from it
is accounted for. That holds however the writers' changes were merged, and in the volume and each fork by itself. Each
mount also has a directory that no other writer touches, and of that the model knows every state.
"""

import enum
from collections import defaultdict
from dataclasses import dataclass, field


class Violation(AssertionError):
    pass


def require(condition, message):
    if not condition:
        raise Violation(message)


class Promise(enum.IntEnum):
    """What a change has been promised to survive."""

    NOTHING = 0
    KILL = 1
    POWER_CUT = 2
    LOSS_OF_THE_CACHE = 3


@dataclass(eq=False)
class Version:
    id: int
    content: bytes
    story: str
    written_in: bytes
    """The id of a head: the volume or a fork."""
    parent: "Version | None" = None
    written: range = range(0)
    successors: list = field(default_factory=list)
    removed_in: set = field(default_factory=set)

    def __repr__(self):
        return f"<{self.story}>"

    def may_lack(self, offset):
        """Bytes that it only inherited can be collected, once another writer has dropped them and a day has passed."""
        version, child = self, None
        while version:
            if version.removed_in or any(each is not child for each in version.successors):
                return True
            if offset in version.written:
                return False
            version, child = version.parent, version
        return False


@dataclass(eq=False)
class Step:
    made: Version | None
    private: dict
    promise: Promise = Promise.NOTHING


class Model:
    def __init__(self):
        self.versions = {}
        self._acknowledged = defaultdict(list)

    def version_of(self, inode):
        require(inode.version in self.versions, f"nobody wrote the file {inode.links}")
        return self.versions[inode.version]

    def add(self, head_id, inode, content, story, parent=None, written=None):
        written = range(len(content)) if written is None else written
        version = Version(inode.version, content, story, head_id, parent, written)
        self.versions[version.id] = version
        if parent:
            parent.successors.append(version)
        return version

    def acknowledge(self, head_id, versions):
        self._acknowledged[head_id] += versions

    def check_file(self, inode, data, lost=()):
        """`lost` are the ranges that read as an error."""
        version = self.version_of(inode)
        expected = bytearray(version.content)
        for missing in lost:
            require(all(map(version.may_lack, missing)), f"bytes {missing} of {version.story} are lost")
            expected[missing.start : missing.stop] = bytes(len(missing))
        require(data == expected, f"{version.story} has the wrong bytes")

    def check_nothing_is_lost(self, head):
        present = set(head.tree.values())

        def is_accounted_for(version):
            return version in present or head.id in version.removed_in or any(map(is_accounted_for, version.successors))

        for version in self._acknowledged[head.id]:
            is_kept = not version.content or is_accounted_for(version)
            require(is_kept, f"{version.story} was acknowledged in {head.name}, and is lost")


class History:
    """One mount's changes in order, back to the last that is committed."""

    def __init__(self, model, head_id):
        self._model, self._head_id = model, head_id
        self._steps = [Step(None, {}, Promise.LOSS_OF_THE_CACHE)]
        self._in_doubt = []

    @property
    def last(self):
        return self._steps[-1]

    @property
    def is_in_doubt(self):
        """After a crash, until the private directory has shown how much survived."""
        return bool(self._in_doubt)

    def add(self, made, private):
        self._steps.append(Step(made, private))

    def promise(self, last, promise):
        if last in self._steps:
            kept = self._steps[: self._steps.index(last) + 1]
            for step in kept:
                step.promise = max(step.promise, promise)
            if promise is Promise.LOSS_OF_THE_CACHE:
                self._model.acknowledge(self._head_id, [step.made for step in kept if step.made])
                self._steps[: len(kept)] = [Step(None, last.private, promise)]

    def crash(self, severity):
        self._in_doubt = [step for step in self._steps if step.promise < severity] + self._in_doubt
        self._steps = [step for step in self._steps if step.promise >= severity]

    def check_private(self, found):
        """`found` has the version of each name. A crash may undo changes that had no promise, but only the latest."""
        states = [self.last, *self._in_doubt]
        matching = [at for at, step in enumerate(states) if step.private == found]
        require(matching, f"a private directory holds {self._told(found)}, and not {self._told(self.last.private)}")
        # Steps that changed only the shared directory leave no mark, so those after the first match stay in doubt.
        self._steps += [Step(step.made if at <= matching[0] else None, step.private) for at, step in enumerate(states)][
            1 : matching[-1] + 1
        ]
        self._in_doubt = []

    def _told(self, state):
        return {name: getattr(self._model.versions.get(id), "story", "?") for name, id in state.items()}
