"""A real scheduler on loopback. CHUNKHERD names its binary."""

import json
import os
import socket
import subprocess
import time

import pytest

BINARY = os.path.abspath(os.environ.get("CHUNKHERD", "target/debug/chunkherd"))


def free_address():
    with socket.create_server(("127.0.0.1", 0)) as listener:
        return f"127.0.0.1:{listener.getsockname()[1]}"


def eventually(holds, seconds=60):
    deadline = time.monotonic() + seconds
    while not holds():
        assert time.monotonic() < deadline
        time.sleep(0.02)


class Cluster:
    def __init__(self, folder):
        self.folder, self.source, self.address = folder, folder / "source", free_address()
        self.source.mkdir()
        self.processes, self.settings = [], ["delivery.drop_delay=300ms"]

    def spawn(self, *command, **options):
        self.processes.append(subprocess.Popen(command, cwd=self.folder, **options))
        return self.processes[-1]

    def start(self):
        settings = [word for it in self.settings for word in ("--set", it)]
        self.scheduler = self.spawn(
            BINARY, "serve", "--listen", self.address, "--http-listen", "127.0.0.1:0", *settings
        )
        eventually(lambda: self.cli("status").returncode != 5)

    def cli(self, *words):
        command = [BINARY, *words, "--scheduler", self.address]
        return subprocess.run(
            command, cwd=self.folder, capture_output=True, text=True, timeout=90, check=False
        )

    def json(self, *words):
        return json.loads(self.cli(*words, "--json").stdout)

    def add(self, *ids):
        for chunk_id in ids:
            (self.source / chunk_id).write_text(chunk_id)
        assert self.cli("chunks", "import", "source").returncode == 0

    def settle(self):
        assert self.cli("status", "--wait", "--timeout", "60s").returncode == 0


@pytest.fixture
def unstarted(tmp_path):
    cluster = Cluster(tmp_path)
    yield cluster
    for process in cluster.processes:
        process.kill()
        process.wait()


@pytest.fixture
def cluster(unstarted):
    unstarted.start()
    return unstarted
