"""Working out, away from the FUSE process, what a new commit changes in a mount's view."""

from cbfs.manifest.draft import Draft
from cbfs.manifest.snapshot import Snapshot
from mount.fs.adoption import Difference


def differences(base: Snapshot, ours: Draft, new: Snapshot) -> tuple[Difference, ...]:
    """How `new` differs from what the mount showed, which was `ours` over `base`."""
    found = []
    for old, now in base.changed_inodes(new):
        if (inode := old or now) and inode.number not in ours.changes:
            found.append(Difference.between(inode.number, old, now))
    for number, (_, shown) in ours.changes.items():
        if shown != (now := new.inode(number)):
            found.append(Difference.between(number, shown, now))
    return tuple(found)
