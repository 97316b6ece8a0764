"""`tee`."""

import click

from appliance.cli import options, suggestions
from appliance.cli.output import say
from appliance.cli.session import ready_home, with_client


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
    from appliance.governance import govern
    from cbfs.ids import PublicKey
    from cbss_agent.chain.actors import TrustAttestor

    govern(ready_home(), TrustAttestor(PublicKey.parse(key), not revoke))
    say(f"The ledger {'no longer ' * revoke}trusts that key.")


@tee.command()
@click.argument("runner", metavar="ADDRESS")
@click.option(
    "--key-file",
    metavar="F",
    shell_complete=suggestions.files,
    required=True,
    help="The attestor's Ed25519 key. It is made if absent.",
)
@click.option(
    "--valid-for", metavar="S", default="1d", show_default=True, callback=options.duration(1), help="How long."
)
@click.option("--measurement", metavar="HEX", default="0" * 64, help="32 bytes to record with it.")
def attest(runner: str, key_file: str, valid_for: float, measurement: str) -> None:
    """As an attestor that has checked the runner at ADDRESS, print a signed attestation of it.

    \b
    Example:  cbfs tee attest 0x19e7... --key-file attestor.key
    """
    from pathlib import Path

    from appliance.connection import network_of
    from cbfs.clock import wall_clock
    from cbfs.codec import encode
    from cbfs.crypto.signing import SigningKey
    from cbfs.durable import replace_file
    from cbfs.ids import Address, Digest
    from cbss_agent.chain.actors import Attestation, SubmitAttestation

    subject, path = (Address.parse(runner), Digest.parse(measurement)), Path(key_file)
    if not path.exists():
        replace_file(path, SigningKey.random().hex().encode() + b"\n")
    key = SigningKey.parse(path.read_text(errors="replace").strip())
    until_ms = wall_clock() + round(1000 * valid_for)
    attestation = Attestation(network_of(ready_home()).chain_id, *subject, until_ms, key.public_key)
    say(f"Signed by {key.public_key}.")
    click.echo(encode(SubmitAttestation(attestation, key.sign(attestation.signing_bytes()))).hex())


@tee.command()
@click.argument("attestation")
def submit(attestation: str) -> None:
    """Put an attestation of this account, as a runner, on the ledger.

    \b
    Example:  cbfs tee submit "$(cbfs tee attest 0x19e7... --key-file attestor.key)"
    """
    from cbfs.codec import decode
    from cbfs.errors import InvalidError
    from cbss_agent.chain.actors import SubmitAttestation

    try:
        instruction = decode(SubmitAttestation, bytes.fromhex(attestation))
    except ValueError:
        raise InvalidError("that is not what `cbfs tee attest` prints") from None
    with_client(ready_home(), lambda client: client.ledger.submit(instruction))
    say("This account's runner is attested.")


COMMANDS = (tee,)
