"""Bugs that the product once had, or could easily have, to put back and see that the simulation finds them."""

from cbfs.manifest import merge
from ledger.rules import forks, retention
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


def unpinned_origin():
    """A fork does not pin the commit that it was made from."""
    add = forks.add

    def add_unpinned(context, *arguments):
        record = add(context, *arguments)
        retention.PINS.delete(context.state, forks._pin_key(context, record))
        return record

    forks.add = add_unpinned


BUGS = {"stuck-publish": stuck_publish, "lying-relay": lying_relay, "unpinned-origin": unpinned_origin}


def put_back(name):
    BUGS[name]()
