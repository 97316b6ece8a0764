"""Bugs that the product once had, to put back and see that the simulation finds them."""

from cbfs.manifest import merge
from mount.fs import adoption


def stuck_publish():
    """A merge needs its draft's base, even if that has been collected."""
    merge.over_what_is_left = adoption.over_what_is_left = lambda draft: draft


BUGS = {"stuck-publish": stuck_publish}


def put_back(name):
    BUGS[name]()
