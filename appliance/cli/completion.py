"""`completion`."""

import click

_VARIABLE = "_CBFS_COMPLETE"


@click.command()
@click.argument("shell", type=click.Choice(["bash", "zsh", "fish"]))
@click.pass_context
def completion(context: click.Context, shell: str) -> None:
    """Print the script with which a shell completes commands, options, paths and volume names.

    `cbfs` must be on your PATH. In zsh, load it after compinit. Completing never starts anything.

    \b
    Example:  cbfs completion bash >> ~/.bashrc
              cbfs completion zsh >> ~/.zshrc
              cbfs completion fish > ~/.config/fish/completions/cbfs.fish
    """
    from click.shell_completion import BashComplete, FishComplete, ZshComplete

    dialect = {"bash": BashComplete, "zsh": ZshComplete, "fish": FishComplete}[shell]
    click.echo(dialect(context.find_root().command, {}, "cbfs", _VARIABLE).source())


COMMANDS = (completion,)
