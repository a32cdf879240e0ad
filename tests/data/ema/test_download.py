"""The download, from a server on loopback."""

import io
import tarfile
import threading
from http.server import BaseHTTPRequestHandler, HTTPServer

import pytest

from hybrid_ssm.data.ema.download import download_mocha
from hybrid_ssm.errors import InputError

ARCHIVE = "/fsew0_v1.1.tar.gz"


class Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        self.server.requests.append(self.path)
        if self.path not in self.server.files:
            return self.send_error(404)
        content = self.server.files[self.path]
        self.send_response(200)
        self.send_header("Content-Length", len(content))
        self.end_headers()
        self.wfile.write(content[: self.server.cut])

    def log_message(self, *_):
        pass


@pytest.fixture
def server(monkeypatch):
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    with HTTPServer(("127.0.0.1", 0), Handler) as server:
        server.files, server.requests, server.cut = {"/LICENCE.txt": b"Research only."}, [], None
        server.url = f"http://127.0.0.1:{server.server_port}"
        threading.Thread(target=server.serve_forever, args=[0.01]).start()
        yield server
        server.shutdown()


def archive(files, links=()):
    with tarfile.open(mode="w:gz", fileobj=(packed := io.BytesIO())) as tar:
        for name, target in links:
            member = tarfile.TarInfo(name)
            member.type, member.linkname = tarfile.SYMTYPE, target
            tar.addfile(member)
        for name, content in files.items():
            member = tarfile.TarInfo(name)
            member.size = len(content)
            tar.addfile(member, io.BytesIO(content))
    return packed.getvalue()


def test_training_downloads_once_and_shows_the_licence(server, corpus, command, tmp_path):
    server.files[ARCHIVE] = archive({p.name: p.read_bytes() for p in corpus.glob("toy_00[1-4].*")})
    root = tmp_path / "mocha"
    result = command(
        *("train", "--config=inversion_jmls", "--model.modes=1", "--trainer.max_epochs=1"),
        *("--data.download=fsew0", "--data.download_url", server.url, "--data.root", root),
        *("--data.test=[]", "--data.val=[]", "--out", tmp_path / "run"),
    )
    assert "Research only." in result.out
    assert "train: 4, val: 0, test: 0" in result.out
    assert (root / "fsew0/LICENCE.txt").read_text() == "Research only."
    assert server.requests == ["/LICENCE.txt", ARCHIVE]


@pytest.mark.parametrize(
    ("content", "cut", "message"),
    [
        (None, None, "404"),
        (archive({"a.wav": b"x"}), 30, "cut short"),
        (b"<html>Moved</html>", None, "damaged"),
        (archive({"a.wav": bytes(range(256)) * 99})[:-200], None, "damaged"),
        (archive({"../../../escaped": b"x"}), None, "unsafe"),
    ],
    ids=["missing", "cut", "no archive", "damaged", "escaping"],
)
def test_a_failed_download_leaves_nothing(content, cut, message, server, tmp_path):
    server.files |= {ARCHIVE: content} if content else {}
    server.cut = cut
    with pytest.raises(InputError, match=message):
        download_mocha("fsew0", tmp_path / "mocha", server.url)
    assert list(tmp_path.rglob("*")) == [tmp_path / "mocha"]


def test_links_and_absolute_names_stay_inside(server, tmp_path):
    files = {"link/a.wav": b"x", f"{tmp_path}/b.wav": b"x"}
    server.files[ARCHIVE] = archive(files, links=[("link", str(tmp_path))])
    download_mocha("fsew0", tmp_path / "mocha", server.url)
    assert list(tmp_path.iterdir()) == [tmp_path / "mocha"]
    assert len(list((tmp_path / "mocha/fsew0").rglob("*.wav"))) == 2
