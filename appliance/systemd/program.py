"""Where this `cbfs` is, for whatever must start it without a PATH."""

import os
import sys
from pathlib import Path


def command() -> list[str]:
    if os.path.basename(sys.argv[0]) == "cbfs" and os.access(sys.argv[0], os.X_OK):
        return [os.path.realpath(sys.argv[0])]
    # The interpreter's link is not followed, since that would leave its virtual environment.
    return [sys.executable, "-P", "-m", "appliance.cli"]


def directories() -> list[Path]:
    """The outermost directories that hold the command, its interpreter and its packages."""
    places = (sys.prefix, sys.base_prefix, Path(__file__).parents[2], Path(command()[0]).parent)
    found = {Path(os.path.abspath(place)) for place in places}
    return sorted(place for place in found if found.isdisjoint(place.parents))
