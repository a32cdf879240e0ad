"""Fetching the MOCHA-TIMIT corpus from its publisher."""

import gzip
import http.client
import io
import shutil
import tarfile
import tempfile
import urllib.request
import zlib
from pathlib import Path

from tqdm import tqdm

from hybrid_ssm.errors import InputError, naming
from hybrid_ssm.settings import require

MOCHA_URL = "https://data.cstr.ed.ac.uk/mocha"
MOCHA_ARCHIVES = {
    "fsew0": "fsew0_v1.1.tar.gz",
    "msak0": "msak0_v1.1.tar.gz",
    "maps0": "maps0.tar.gz",
}

_LARGEST = 10**10  # bytes, packed or unpacked; a speaker has a few hundred million


def download_mocha(speaker: str, root: Path, url: str = MOCHA_URL) -> None:
    """Show the licence, and unpack a speaker beside it in ``root / speaker``, unless it exists."""
    if (root / speaker).exists():
        return
    require(url.startswith(("https://", "http://")), "download_url", "an http(s) address", url)
    with naming(root):
        root.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(prefix=".download", dir=root) as temporary:
            folder, archive = Path(temporary, speaker), Path(temporary, "archive")
            folder.mkdir()
            _fetch(f"{url}/LICENCE.txt", folder / "LICENCE.txt")
            print("MOCHA-TIMIT comes under this licence, which must stay with the data:\n")
            print((folder / "LICENCE.txt").read_text(errors="replace"))
            source = f"{url}/{MOCHA_ARCHIVES[speaker]}"
            _fetch(source, archive)
            _unpack(source, archive, folder)
            if not (root / speaker).exists():  # another run may have been quicker
                folder.rename(root / speaker)


def _fetch(url: str, path: Path) -> None:
    try:
        with urllib.request.urlopen(url, timeout=60) as response, path.open("wb") as file:
            size = int(response.headers.get("Content-Length", 0))
            name = url.rpartition("/")[2]
            with tqdm(desc=name, total=size, unit="B", unit_scale=True, disable=None) as bar:
                while chunk := response.read(1 << 20):
                    bar.update(file.write(chunk))
                    if file.tell() > _LARGEST:
                        raise ValueError("it is far too large")
    except (OSError, ValueError, http.client.HTTPException) as error:
        raise InputError(f"{url}: could not be downloaded ({error})") from None
    if path.stat().st_size < size:
        raise InputError(f"{url}: the download was cut short")


def _unpack(source: str, archive: Path, folder: Path) -> None:
    try:
        with tarfile.open(archive) as tar:
            members = [member for member in tar if member.isfile()]
            if sum(member.size for member in members) > _LARGEST:
                raise tarfile.TarError("it is far too large")
            # Not extractall, whose filter for unsafe members needs Python 3.11.4.
            for member in members:
                target = (folder / member.name.lstrip("/")).resolve()
                if not target.is_relative_to(folder.resolve()):
                    raise tarfile.TarError(f"{member.name!r} would lie outside its folder")
                target.parent.mkdir(parents=True, exist_ok=True)
                with tar.extractfile(member) or io.BytesIO() as packed, target.open("wb") as file:
                    shutil.copyfileobj(packed, file)
    except (tarfile.TarError, gzip.BadGzipFile, EOFError, zlib.error) as error:
        cause = str(error).splitlines()[0].rstrip(":")
        raise InputError(f"{source}: a damaged or unsafe archive ({cause})") from None
