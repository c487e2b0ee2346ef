"""`oddwatch backup` and `oddwatch restore` copy the daemon's store, and put a copy back."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from oddwatch.cli import file_arguments as flags

if TYPE_CHECKING:
    pass


def backup(
    target: Annotated[Path, typer.Argument(metavar="DIRECTORY", help="The directory must be new or empty.")],
    config: flags.ConfigFile,
) -> None:
    """Copy the store, also while the daemon runs. The copy serves as a state_dir."""
    from oddwatch.config_file.loader import load_state_dir
    from oddwatch.store.directory import back_up

    back_up(load_state_dir(config), target)
    print(f"Backed up to {target}.")


def restore(
    source: Annotated[Path, typer.Argument(metavar="DIRECTORY", help="`oddwatch backup` made this.", readable=False)],
    config: flags.ConfigFile,
) -> None:
    """Replace the store with a backup, and keep the replaced store. Stop the daemon first."""
    from oddwatch.config_file.loader import load_state_dir
    from oddwatch.store.restore import restore

    kept = restore(source, folder := load_state_dir(config))
    print(f"Restored {source} to {folder}." + (f" The store that it replaces is kept in {kept}." if kept else ""))
