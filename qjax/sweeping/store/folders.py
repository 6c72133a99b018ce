"""Names for a store's arrays that are sound folder names on Linux, macOS and Windows alike."""

import hashlib
import re
import unicodedata
from collections.abc import Iterable

LONGEST_FOLDER = 255  # bytes
KEPT = 40  # characters of a name that begin the name of its folder
SUBSTITUTE = re.compile(r"[\w-]+")  # the form of such a folder's name

# What Windows forbids: some characters, a last dot or space, and the names of devices with any extension.
_FORBIDDEN = re.compile(r'[<>:"/\\|?*\x00-\x1f]|[. ]$|^(con|prn|aux|nul|(com|lpt)[0-9¹²³]) *(\.|$)', re.IGNORECASE)
_OWN = "status", "error", "zarr.json"  # a store is known by these, so they keep their names


def safe_folders(names: Iterable[str]) -> dict[str, str]:
    """Another folder for each name that some system forbids, or cannot tell from an earlier one."""
    folders, owners = {}, {_folded(name): name for name in _OWN}
    for name in names:
        collides = owners.setdefault(_folded(name), name) != name or name == "zarr.json"
        if collides or _FORBIDDEN.search(name) or len(name.encode()) > LONGEST_FOLDER:
            words = "_".join(re.findall(r"\w+", name))
            folders[name] = f"{words[:KEPT]}-{hashlib.sha256(name.encode()).hexdigest()[:8]}"
    return folders


def _folded(name: str) -> str:
    """Windows compares names in upper case. macOS ignores case, and how an accent is composed."""
    return unicodedata.normalize("NFD", name).upper().casefold()
