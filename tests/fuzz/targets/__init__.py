"""Each target is a function of a scratch folder and an `ExitStack`, which builds a `Target`."""

from tests.fuzz.targets import cache, git, ledger, library, manifest, secrets, services, text, wire

ALL = {
    build.__name__: build
    for module in (wire, ledger, services, manifest, cache, secrets, text, library, git)
    for build in module.TARGETS
}
