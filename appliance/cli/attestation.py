"""`tee`."""

from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar

import click

from appliance.cli import options
from appliance.cli.output import say
from appliance.cli.session import ready_home, with_client
from cbfs.errors import DecodeError, InvalidError
from cbfs.text import printable

if TYPE_CHECKING:
    from cbfs.codec import FixedBytes

Bytes = TypeVar("Bytes", bound="FixedBytes")


def _parsed(kind: type[Bytes], text: str, source: str) -> Bytes:
    try:
        return kind.parse(text)
    except InvalidError:
        raise InvalidError(f"{source} must be {2 * kind.SIZE} hexadecimal digits") from None


@click.group()
def tee() -> None:
    """Attestations, for secrets that require an attested runner. No hardware quote is parsed.

    \b
    Example:  cbfs tee trust 9d61b19d...
    """


@tee.command()
@click.argument("key")
@click.option("--revoke", is_flag=True, help="Stop trusting it. Its attestations lapse at once.")
def trust(key: str, revoke: bool) -> None:
    """As the governor, trust the attestor with this Ed25519 public key.

    \b
    Example:  cbfs tee trust 9d61b19d...
    """
    from appliance.cluster.governance import govern
    from cbfs.chain.jobs.actors import TrustAttestor
    from cbfs.ids import PublicKey

    govern(ready_home(), TrustAttestor(_parsed(PublicKey, key, "KEY, which `cbfs tee attest` names,"), not revoke))
    say(f"The ledger {'no longer ' * revoke}trusts that key.")


@tee.command()
@click.argument("runner", metavar="ADDRESS")
@options.file("--key-file", "The attestor's Ed25519 key. It is made if absent.", required=True)
@options.duration("--valid-for", "How long.", "1d", least=1)
@click.option("--measurement", metavar="HEX", default="0" * 64, help="32 bytes to record with it.")
def attest(runner: str, key_file: str, valid_for: float, measurement: str) -> None:
    """As an attestor that has checked the runner at ADDRESS, print a signed attestation of it.

    \b
    Example:  cbfs tee attest 0x19e7... --key-file attestor.key
    """
    from cbfs.chain.jobs.actors import Attestation, SubmitAttestation
    from cbfs.clock import wall_clock
    from cbfs.codec import encode
    from cbfs.crypto.signing import SigningKey
    from cbfs.durable import replace_file
    from cbfs.home.connection import network_of
    from cbfs.ids import Address, Digest

    subject, path = (_parsed(Address, runner, "ADDRESS"), _parsed(Digest, measurement, "--measurement")), Path(key_file)
    if not path.exists():
        replace_file(path, SigningKey.random().hex().encode() + b"\n")
    key = _parsed(SigningKey, path.read_text(errors="replace").strip(), f"the key in {printable(path)}")
    until_ms = wall_clock() + round(1000 * valid_for)
    attestation = Attestation(network_of(ready_home()).chain_id, *subject, until_ms, key.public_key)
    say(f"Signed by {key.public_key}.")
    click.echo(encode(SubmitAttestation(attestation, key.sign(attestation.signing_bytes()))).hex())


@tee.command()
@click.argument("attestation")
@options.server_directory
def submit(attestation: str, **flags: Any) -> None:
    """Put an attestation on the ledger, as the runner that it attests.

    That is this account or the runner that `cbfs runner serve` keeps in its home, unless you name another.

    \b
    Example:  cbfs tee submit "$(cbfs tee attest 0x19e7... --key-file attestor.key)"
    """
    import trio

    from appliance.cluster.servers.runner import RunnerOperator
    from cbfs.chain.jobs.actors import SubmitAttestation
    from cbfs.codec import decode

    try:
        instruction = decode(SubmitAttestation, bytes.fromhex(attestation))
    except (ValueError, DecodeError):
        raise InvalidError("that is not what `cbfs tee attest` prints") from None
    subject = instruction.attestation.runner
    if options.names_server(flags):
        trio.run(RunnerOperator(options.data_directory("runner", flags)).submit, instruction)
    elif own := RunnerOperator.if_kept_in((home := ready_home()).path / "runner", subject):
        trio.run(own.submit, instruction)
    else:
        with_client(home, lambda client: client.ledger.submit(instruction))
    say(f"The runner {subject} is attested.")


COMMANDS = (tee,)
