"""The TOML file of genesis parameters. They can never be changed, so a set that cannot work is refused."""

from dataclasses import fields
from difflib import get_close_matches
from pathlib import Path

from appliance.cluster.settings.configuration import read_toml
from cbfs.chain.parameters import Parameters
from cbfs.errors import InvalidError
from cbfs.text import printable

_POSITIVE = (
    *("relay_heartbeat_ms", "relay_refresh_ms", "relay_max_staleness_ms", "max_relay_health", "por_response_window"),
    *("max_volumes_per_account", "max_volume_size", "max_objects_per_volume", "default_threshold"),
    *("orphan_shard_ttl", "reshare_interval"),
)
_AT_MOST = (
    ("min_health_for_assignment", "max_relay_health"),
    ("default_threshold", "default_committee_size"),
    ("default_committee_size", "max_committee_size"),
)


def read_parameters(path: Path | None, defaults: dict[str, int], *, may_be_empty: bool = False) -> Parameters:
    written = read_toml(path) if path else {}
    try:
        if path and not (written or may_be_empty):
            raise InvalidError("the file sets no parameter; to take the defaults, leave --parameters out")
        _check_names(written)
        parameters = Parameters.from_mapping(defaults | written)
        _check_together(parameters)
    except InvalidError as error:
        raise InvalidError(f"{printable(path or '')}: {error}") from None
    return parameters


def _check_names(written: dict[str, object]) -> None:
    known = [field.name for field in fields(Parameters)]
    for name, value in written.items():
        if isinstance(value, dict):
            raise InvalidError("the file has no sections; put every parameter at the top level")
        if name not in known and (nearest := get_close_matches(name.lower(), known, 1)):
            raise InvalidError(f"{name!r} is not a genesis parameter; did you mean {nearest[0]}?")


def _check_together(parameters: Parameters) -> None:
    for name in _POSITIVE:
        if not getattr(parameters, name):
            raise InvalidError(f"the genesis parameter {name} must be at least 1")
    for smaller, larger in _AT_MOST:
        if getattr(parameters, smaller) > getattr(parameters, larger):
            raise InvalidError(f"{smaller} must not be above {larger}, which is {getattr(parameters, larger)}")
