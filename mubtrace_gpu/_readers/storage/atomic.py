"""Writing a file so that it appears whole or not at all."""

from __future__ import annotations

import contextlib
import errno
import os
import shutil
from collections.abc import Callable
from typing import BinaryIO


def writable_target(path: str) -> str:
    """Return the file that writing to this path would replace or make, or raise if none could be.

    A symbolic link is followed, as it is by `open`.
    """
    if path in ("", "-") or path.endswith(("/", os.sep)):
        raise ValueError(f"a file's name is needed to write to, got {path!r}")
    target = os.path.realpath(given := os.path.expanduser(path))
    folder = os.path.dirname(target)
    if os.path.isdir(target):
        raise IsADirectoryError(errno.EISDIR, "this is a folder, and a file's name is needed", path)
    if os.path.exists(given) and not os.path.isfile(target):
        raise ValueError(f"{path} is a device or a pipe, and a file's name is needed")
    if not os.path.isdir(folder):
        raise FileNotFoundError(errno.ENOENT, "the file's folder does not exist", path)
    if not all(os.access(each, os.W_OK) for each in (folder, target) if os.path.exists(each)):
        raise PermissionError(errno.EACCES, "the file or its folder may not be written to", path)
    return target


def write_whole(path: str, write: Callable[[BinaryIO], None]) -> None:
    """Have `write` fill a hidden file beside the path, and give it that name once it is on disk.

    Whoever has the old file open or mapped keeps its content.
    """
    target = writable_target(path)
    folder = os.path.dirname(target)
    temporary = os.path.join(folder, f".mubtrace-{os.urandom(8).hex()}.tmp")
    try:
        with open(temporary, "x+b") as file:
            with contextlib.suppress(OSError):  # there is no old file, or there are no modes
                shutil.copymode(target, temporary)
            write(file)
            file.flush()
            os.fsync(file.fileno())
        os.replace(temporary, target)
    except BaseException as error:
        with contextlib.suppress(OSError):
            os.unlink(temporary)
        if isinstance(error, OSError) and error.errno:
            raise OSError(error.errno, f"{error.strerror}, so nothing was saved", path) from error
        raise
    with contextlib.suppress(OSError):  # some systems cannot synchronise a folder
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)
