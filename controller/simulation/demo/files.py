"""Hilltown, the demo's town."""

from pathlib import Path

from controller.errors import InputError

NETWORK_FILE = Path(__file__).with_name("hilltown.inp")
SITE_FILE = Path(__file__).with_name("hilltown.toml")


def write_town(folder: Path) -> Path:
    """Writes the network and its site file, and gives the site file's path. It overwrites nothing of the user's."""
    copies = {folder / source.name: source.read_bytes() for source in (NETWORK_FILE, SITE_FILE)}
    try:
        for path, content in copies.items():
            if path.exists() and path.read_bytes() != content:
                raise InputError(f"{path} is there already, and is not the demo's. Move it, or give another folder.")
        folder.mkdir(parents=True, exist_ok=True)
        for path, content in copies.items():
            path.write_bytes(content)
    except OSError as error:
        raise InputError(f"{error.filename}: {error.strerror}. Give a folder that can be written.") from None
    return folder / SITE_FILE.name
