"""A server under test: a group of processes on one core, listening on loopback."""

import contextlib
import http.client
import os
import re
import signal
import socket
import ssl
import subprocess
import time
from pathlib import Path

import tls
from clients import CLIENTS

START_LIMIT_SECONDS = 60
SETTLE_SECONDS = 2


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return probe.getsockname()[1]


class Server:
    """Subclasses give `name`, and `command`, which writes any configuration and returns the arguments."""

    name = ""
    is_peer = True
    caches = speaks_plain = True
    speaks_tls = False
    # What scripts/install-packages needs for it.
    packages = ()
    stores_on_disk = serves_files = is_feature = is_filled = is_beside_load = False
    workers = 1

    def __init__(self, directory, core, origin=None, load=None):
        self.directory = Path(directory) / self.name.replace(" ", "-")
        core = origin.core if self.is_beside_load else core
        # A second worker has to share its core with the load.
        self.cores = {core} if self.workers == 1 else {core, origin.core}
        self.core, self.origin, self.port = core, origin, free_port()
        self.load, self.process, self.context = load, None, None

    def make_directory(self, name=""):
        """Writable by all, because servers that start as root go on as other users."""
        path = self.directory / name
        path.mkdir(parents=True, exist_ok=True)
        path.chmod(0o777)
        return path

    def write(self, name, text):
        (self.directory / name).write_text(text)
        return self.directory / name

    def __enter__(self):
        self.make_directory()
        command = ["taskset", "-c", ",".join(map(str, self.cores)), *map(str, self.command())]
        with open(self.directory / "output", "wb") as output:
            environment = tls.ENVIRONMENT if self.is_secure() else None
            self.process = subprocess.Popen(command, stdout=output, stderr=output, env=environment, start_new_session=True)
        deadline = time.monotonic() + START_LIMIT_SECONDS
        while True:
            with contextlib.suppress(OSError, http.client.HTTPException):
                self.get("/1024/pass/ready")
                break
            if self.process.poll() is not None or time.monotonic() > deadline:
                self.__exit__()
                raise SystemExit(f"{self.name} did not start:\n{(self.directory / 'output').read_text()}")
            time.sleep(0.05)
        return self

    def __exit__(self, *_):
        for process in self.processes():
            with contextlib.suppress(ProcessLookupError):
                os.kill(process, signal.SIGKILL)
        self.process.wait()

    def url(self, path, port=None):
        return f"{'https' if self.is_secure() else 'http'}://127.0.0.1:{port or self.port}{path}"

    def is_secure(self):
        return self.load is not None and self.load.protocol != "http"

    def certificate(self):
        """Returns its file, which holds the key too."""
        return tls.make_certificate(self.directory / "site.pem")

    @contextlib.contextmanager
    def connect(self, port=None):
        """A client that speaks the load's protocol over TLS."""
        protocol = self.load.alpn()
        self.context = self.context or tls.client_context(self.directory / "site.pem", protocol)
        with tls.secure(socket.create_connection(("127.0.0.1", port or self.port), 10), self.context, protocol) as connection:
            client = CLIENTS[protocol](connection)
            with client.input:
                yield client

    def get(self, path):
        connection = http.client.HTTPConnection("127.0.0.1", self.port, timeout=10)
        if self.is_secure():
            context = ssl.create_default_context(cafile=self.directory / "site.pem")
            connection = http.client.HTTPSConnection("127.0.0.1", self.port, timeout=10, context=context)
        with contextlib.closing(connection):
            # The fields that wrk sends, so that both get the same entry, but the body as it is.
            connection.putrequest("GET", path, skip_accept_encoding=True)
            for field in self.load.fields if self.load else ():
                if not field.startswith(("Accept-Encoding", "Host")):
                    connection.putheader(*field.split(": ", 1))
            connection.endheaders()
            response = connection.getresponse()
            if response.status != 200:
                raise http.client.HTTPException(f"{self.name} answered {path} with {response.status}")
            return response.read()

    def processes(self):
        """The process that was started, and its descendants."""
        found = [self.process.pid]
        for process in found:
            for children in Path(f"/proc/{process}/task").glob("*/children"):
                with contextlib.suppress(OSError):
                    found += map(int, children.read_text().split())
        return found

    def resident_bytes(self, kind="RssAnon"):
        # The allocator returns freed memory to the system after a delay.
        time.sleep(SETTLE_SECONDS)
        return int(re.search(rf"{kind}:\s*(\d+)", Path(f"/proc/{self.process.pid}/status").read_text())[1]) * 1024

    def total_resident_bytes(self):
        """Of all its processes, without mapped files."""
        statuses = "".join(Path(f"/proc/{process}/status").read_text() for process in self.processes())
        return sum(map(int, re.findall(r"Rss(?:Anon|Shmem):\s*(\d+)", statuses))) * 1024

    def cpu_seconds(self):
        """User and system time so far. It also pins every thread again: Traffic Server moves its own."""
        ticks = 0
        for process in self.processes():
            with contextlib.suppress(OSError):
                fields = Path(f"/proc/{process}/stat").read_text().rsplit(")", 1)[1].split()
                ticks += sum(map(int, fields[11:15]))
                for thread in os.listdir(f"/proc/{process}/task") if self.workers == 1 else ():
                    os.sched_setaffinity(int(thread), {self.core})
        return ticks / os.sysconf("SC_CLK_TCK")
