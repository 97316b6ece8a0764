"""Bugs that the product once had, to put back and see that the simulation finds them."""

from cbfs.manifest import merge
from mount.fs import rebasing
from relay.upkeep import holders


def stuck_publish():
    """A merge needs its draft's base, even if that has been collected."""
    merge.ignoring_collected = rebasing.ignoring_collected = lambda draft: draft


def lying_relay():
    """A relay takes the record with the highest version, and drops its shard once the new holder shows it."""

    def newest(evidence):
        return dict(max(evidence.records.values(), key=lambda record: record.version).assignments)

    def has_arrived(evidence, index):
        return evidence.keeps(dict(evidence.record.assignments).get(index), index)

    holders.choose_holders, holders.may_drop = newest, has_arrived


BUGS = {"stuck-publish": stuck_publish, "lying-relay": lying_relay}


def put_back(name):
    BUGS[name]()
