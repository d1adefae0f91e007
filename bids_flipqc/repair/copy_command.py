"""The shell command that copies repaired files over their dataset."""

import os
import shlex
import stat
from collections.abc import Iterator
from pathlib import Path


def describe_copy(bids_dir: Path, repaired_dir: Path, files: list[str]) -> Iterator[str]:
    """Yield the command, and a warning if a plain ``cp`` would do harm.

    A recursive ``cp`` refuses a folder that is a link, as recent versions of ``rsync -K`` do, and
    lets the umask take away the permission to write. The files are then copied one by one.
    """
    folders = {folder for file in files for folder in Path(file).parents[:-1]}
    modes = ((repaired_dir / file).stat().st_mode for file in files)
    is_shared = any(mode & (stat.S_IWGRP | stat.S_IWOTH) for mode in modes)
    source = _as_operand(repaired_dir)
    if is_shared or any((bids_dir / folder).is_symlink() for folder in folders):
        copy = f"cp --parents --remove-destination -t {_quote(str(bids_dir.absolute()))}"
        yield f"  (cd {_quote(source)} && umask 0 && find . -type f -exec {copy} {{}} +)"
    else:
        target = _as_operand(bids_dir)
        yield f"  cp -R --remove-destination {_quote(f'{source}/.')} {_quote(f'{target}/')}"
    if links := [file for file in files if _is_link(bids_dir / file)]:
        yield (
            f"Some of these files are links, as is {links[0]}. A plain cp would write through "
            "them, and corrupt the git-annex store or the other names of the same file."
        )


def _as_operand(folder: Path) -> str:
    """Keep a path from being read as an option."""
    return f"./{folder}" if str(folder).startswith("-") else str(folder)


def _quote(word: str) -> str:
    """Quote for a shell, as bytes if a character could not be printed."""
    if word.isprintable():
        return shlex.quote(word)
    return "$'" + "".join(f"\\x{byte:02x}" for byte in os.fsencode(word)) + "'"


def _is_link(path: Path) -> bool:
    """Return whether a file is a symbolic or hard link, so that writing to it changes another."""
    return path.is_symlink() or (path.is_file() and path.stat().st_nlink > 1)
