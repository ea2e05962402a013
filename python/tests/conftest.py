import socket
import subprocess
import time
from pathlib import Path

import httpx
import pytest

import wakeline

ROOT = Path(__file__).parents[2]
COMMAND = ["node", str(ROOT / "dist/cli/main.js")]
TOKEN = "a-secret-for-tests"
T0 = 1_767_225_600_000


def box(name, west, south, east, north, /, **properties):
    ring = [[west, south], [east, south], [east, north], [west, north], [west, south]]
    return {
        "type": "Feature",
        "id": name,
        "properties": properties,
        "geometry": {"type": "Polygon", "coordinates": [ring]},
    }


class Server:
    def __init__(self, data):
        with socket.create_server(("127.0.0.1", 0)) as probe:
            self.port = probe.getsockname()[1]
        self.url = f"http://127.0.0.1:{self.port}"
        self.flags = ["--data", str(data), "--port", str(self.port), "--workers", "1", "--token", TOKEN]

    def start(self):
        self.process = subprocess.Popen([*COMMAND, "serve", *self.flags], stderr=subprocess.DEVNULL)
        while self.process.poll() is None:
            try:
                if httpx.get(f"{self.url}/readyz").is_success:
                    return
            except httpx.TransportError:
                pass
            time.sleep(0.05)
        raise RuntimeError("the server ended")

    def kill(self):
        self.process.kill()
        self.process.wait()

    def download(self, path, into, **parameters):
        response = httpx.get(self.url + path, params=parameters, headers={"authorization": f"Bearer {TOKEN}"})
        into.write_bytes(response.raise_for_status().content)
        return into


@pytest.fixture
def server(tmp_path):
    own = Server(tmp_path / "data")
    own.start()
    yield own
    own.kill()


@pytest.fixture
def db(server):
    with wakeline.connect(server.url, token=TOKEN) as own:
        yield own
