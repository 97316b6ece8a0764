"""`volume`."""

from typing import TYPE_CHECKING, Any

import click

from appliance.cli import options, suggestions
from appliance.cli.output import local_time, print_json, print_listing, print_table, say
from appliance.cli.session import ready_home, with_client
from cbfs.errors import ConflictError
from cbfs.text import printable, size_text

if TYPE_CHECKING:
    from cbfs.chain.records import StorageCommitment
    from cbfs.volume.client import Client
    from cbfs.volume.volume import Volume

_name = click.argument("name", callback=options.volume_name, shell_complete=suggestions.volumes)
_amount = click.IntRange(0, 2**63)


def _describe(volume: "StorageCommitment") -> dict[str, Any]:
    return {
        "name": volume.volume_name,
        "volume_id": str(volume.volume_id),
        "owner": str(volume.owner),
        "visibility": volume.visibility.name.lower(),
        "status": volume.status.name.lower(),
        "erasure": str(volume.erasure),
        "commit": volume.commit_number,
        "root": str(volume.manifest_root),
        "objects": volume.object_count,
        "raw_size_bytes": volume.raw_size_bytes,
        "effective_size_bytes": volume.effective_size_bytes,
        "quota_bytes": volume.quota_bytes,
        "balance_reserved": volume.balance_reserved,
        "created_at_ms": volume.created_at_ms,
    }


def _report(volume: "StorageCommitment", as_json: bool, message: str) -> None:
    print_json(_describe(volume)) if as_json else say(message)


@click.group()
def volume() -> None:
    """Create, inspect and delete volumes.

    \b
    Example:  cbfs volume create scratch
    """


@volume.command()
@click.argument("name", callback=options.volume_name)
@click.option("--public", is_flag=True, help="Store it unencrypted, for anyone to read. This cannot be changed later.")
@click.option("--erasure", metavar="K+M", default="4+2", show_default=True, help="Data and parity shards per object.")
@options.size("--quota", "The most that its files may hold. By default, 100GiB.", least=1)
@click.option("--reserve", type=_amount, help="CBY to set aside for its rent. By default, a month's for 10 GiB.")
@options.as_json
def create(name: str, public: bool, erasure: str, quota: int | None, reserve: int | None, as_json: bool) -> None:
    """Create a volume.

    \b
    Example:  cbfs volume create scratch --erasure 3+2
    """
    from cbfs.chain.allowances import usual_reserve
    from cbfs.objects.erasure import Erasure

    scheme = Erasure.parse(erasure)

    async def make(client: "Client") -> "Volume":
        amount = await usual_reserve(client.ledger) if reserve is None else reserve
        return await client.create(name, public=public, erasure=scheme, quota=quota or 0, reserve=amount)

    made = with_client(ready_home(), make)
    visibility = "public" if public else "private"
    _report(made.info, as_json, f"Created the {visibility} volume {name}, with erasure {scheme}.")


@volume.command("list")
@options.as_json
def list_volumes(as_json: bool) -> None:
    """List your volumes.

    \b
    Example:  cbfs volume list
    """
    volumes = [_describe(each) for each in with_client(ready_home(), lambda client: client.volumes())]
    rows = [(v["name"], v["visibility"], v["erasure"], size_text(v["raw_size_bytes"]), v["status"]) for v in volumes]
    print_listing(volumes, as_json, ("NAME", "VISIBILITY", "ERASURE", "SIZE", "STATUS"), rows)


@volume.command()
@click.argument("name", required=False, callback=options.volume_name, shell_complete=suggestions.volumes)
@options.whole_volume
@options.as_json
def info(name: str | None, volume: str, as_json: bool) -> None:
    """Show what the ledger records of a volume.

    \b
    Example:  cbfs volume info workspace
    """
    fields = _describe(with_client(ready_home(), lambda client: client.ledger.open_volume(name or volume)).volume)
    if as_json:
        print_json(fields)
        return
    fields["created"] = local_time(fields.pop("created_at_ms"))
    shown = ((key, size_text(value) if key.endswith("_bytes") else value) for key, value in fields.items())
    print_table([(key.removesuffix("_bytes").replace("_", " "), value) for key, value in shown])


@volume.command()
@_name
@options.as_json
def delete(name: str, as_json: bool) -> None:
    """Delete a volume. It can be undeleted for 24 hours.

    \b
    Example:  cbfs volume delete scratch
    """
    from appliance.mounts.publishing import live_mounts

    home = ready_home()
    if mounts := live_mounts(home, name, with_forks=True):
        raise ConflictError(f"volume {name} is mounted at {printable(mounts[0].path)}; unmount it first")
    deleted = with_client(home, lambda client: client.delete(name))
    _report(deleted, as_json, f"Deleted {name}. For 24 hours, `cbfs volume undelete {name}` brings it back.")


@volume.command()
@_name
@options.as_json
def undelete(name: str, as_json: bool) -> None:
    """Bring back a deleted volume.

    \b
    Example:  cbfs volume undelete scratch
    """
    _report(with_client(ready_home(), lambda client: client.undelete(name)), as_json, f"Volume {name} is back.")


@volume.command("top-up")
@_name
@click.argument("amount", type=_amount)
@options.as_json
def top_up(name: str, amount: int, as_json: bool) -> None:
    """Move AMOUNT CBY from your account to the volume's reserve.

    \b
    Example:  cbfs volume top-up workspace 1000
    """
    updated = with_client(ready_home(), lambda client: client.top_up(name, amount))
    _report(updated, as_json, f"Volume {name} has {updated.balance_reserved} CBY in reserve.")


COMMANDS = (volume,)
