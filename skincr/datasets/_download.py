"""Find a published file on disk, or download and verify it."""

import hashlib
import os
import tempfile
import urllib.request
from dataclasses import dataclass
from http.client import HTTPException
from pathlib import Path

from platformdirs import user_cache_path


@dataclass(frozen=True)
class RemoteFile:
    """A file's name, address and SHA-256."""

    name: str
    url: str
    sha256: str


def locate(file: RemoteFile, data_home: str | os.PathLike[str] | None) -> Path:
    """Return the path of a verified copy, downloading it if there is none."""
    folder = data_home or os.environ.get("SKINCR_DATA") or user_cache_path("skincr")
    path = Path(folder).expanduser() / file.name
    if not path.exists():
        _download(file, path)
    elif not _matches(path.read_bytes(), file):
        raise OSError(
            f"{path} is not the published file: its SHA-256 hash is not "
            f"{file.sha256}. Move it away to download it again from {file.url}."
        )
    return path


def _download(file: RemoteFile, path: Path) -> None:
    by_hand = f"Get {file.url} another way, and save it as {path}."
    try:
        with urllib.request.urlopen(file.url, timeout=30) as response:
            content = response.read()
    except (OSError, HTTPException) as error:
        raise OSError(
            f"Downloading {file.name} failed: {error!r}. {by_hand}"
        ) from error
    if not _matches(content, file):
        raise OSError(
            f"The download of {file.name} is damaged or incomplete: its SHA-256 hash "
            f"is not {file.sha256}. Try again. {by_hand}"
        )
    path.parent.mkdir(parents=True, exist_ok=True)
    # Moved into place whole, so that no reader ever sees a part.
    with tempfile.TemporaryDirectory(dir=path.parent) as scratch:
        partial = Path(scratch) / file.name
        partial.write_bytes(content)
        partial.replace(path)


def _matches(content: bytes, file: RemoteFile) -> bool:
    return hashlib.sha256(content).hexdigest() == file.sha256
