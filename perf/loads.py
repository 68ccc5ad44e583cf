"""The loads, and how one is measured and checked."""

import itertools
import os
import re
import shutil
import subprocess
import threading
from dataclasses import dataclass, replace
from pathlib import Path

import tls
from clients import BROWSER_REQUEST, MeasurementError, http2_fields
from servers import CACHE_CONTROL, FILE_FIELDS, PAGE_FIELDS, PAGE_TYPE

KIB = 1024
SCRIPT = Path(__file__).with_name("wrk.lua")
FILL_ATTEMPTS = 6
# For connections to come up. The second is tried if the first was too short.
WARM_UP_SECONDS = (1, 3)
MEMORY_FILES = "/dev/shm"
run_numbers = itertools.count()


@dataclass(frozen=True)
class Load:
    name: str
    title: str
    size: int
    connections: int
    # What each request should be: "hit", "pass" (not storable) or "store" (a new URL).
    kind: str = "hit"
    depth: int = 1
    # With a disk, only the servers that store there take part.
    has_disk: bool = False
    # For hits: how many URLs, and whether their files are dropped from the page cache first.
    urls: int = 1
    is_cold: bool = False
    # The URLs are drawn by popularity. Filling the other peers would take too long.
    is_zipf: bool = False
    memory_mib: int = 256
    # A file that the server reads itself.
    is_static: bool = False
    # Beside plain quickhit, only these variants of it take part, to show what a feature costs.
    features: tuple = ()
    # Further lines of each request.
    fields: tuple = ()
    # The body is prose, not noise.
    is_text: bool = False
    # The response has a dozen fields.
    is_page: bool = False
    # Over TLS, "https" or "h2".
    protocol: str = "http"
    # A connection for each request, and over TLS a full handshake.
    reconnects: bool = False

    def place(self):
        """Where the servers keep their files. On a disk, nginx is very slow to store a million."""
        return MEMORY_FILES if self.is_zipf and shutil.disk_usage(MEMORY_FILES).free > 8 * KIB * self.urls else None

    def alpn(self):
        return "h2" if self.protocol == "h2" else "http/1.1"

    def suits(self, server):
        if self.features or server.is_feature:
            return server.name in ("quickhit", *self.features)
        if self.is_zipf:
            return server.name in ("quickhit", "nginx", "HAProxy")
        if self.protocol != "http":
            return server.speaks_tls
        if not server.speaks_plain:
            return False
        if not server.caches:
            return self.kind == "hit" and not self.has_disk and not self.reconnects
        return (server.stores_on_disk or not self.has_disk) and (server.serves_files or not self.is_static)


# alice:secret, whose hash is bcrypt's.
LOGIN = "Authorization: Basic YWxpY2U6c2VjcmV0"
CODINGS = "Accept-Encoding: gzip, deflate, br, zstd"
BROWSER = (
    "User-Agent: Mozilla/5.0 (X11; Linux x86_64) AppleWebKit/537.36 (KHTML, like Gecko) Chrome/130.0.0.0 Safari/537.36",
    "Accept: image/avif,image/webp,image/apng,image/svg+xml,image/*,*/*;q=0.8",
    "Accept-Language: en-GB,en;q=0.9",
    "Referer: https://shop.example/catalogue/shoes?page=2",
    "Sec-Fetch-Dest: image",
    "Sec-Fetch-Mode: no-cors",
    "Sec-Fetch-Site: same-origin",
    "Cookie: theme=dark; basket=8f14e45fceea167a5a36dedd4bea2543",
    CODINGS,
)
ZIPF = {"urls": 1_000_000, "is_zipf": True, "fields": BROWSER, "memory_mib": 3000}
PAGE = {"fields": BROWSER_REQUEST, "is_page": True}
TEN_TIMES_MEMORY = {"has_disk": True, "urls": 40_960, "memory_mib": 64}
LOADS = [
    Load("hit", "1 KiB hit, 256 connections", KIB, 256),
    Load("pipelined", "1 KiB hit, pipelined 16 deep, 64 connections", KIB, 64, depth=16),
    Load("zipf", "1 KiB hits, Zipf over a million URLs, a browser's headers", KIB, 256, **ZIPF),
    Load("scaling", "1 KiB hit with more workers", KIB, 256, features=("with two workers", "with one worker beside wrk")),
    Load("zipf-scaling", "Zipf hits with more workers", KIB, 256, features=("with two workers",), **ZIPF),
    Load("static", "1 KiB static file, 256 connections", KIB, 256, is_static=True),
    Load("observed", "1 KiB hit with logs or metrics", KIB, 256, features=("with metrics", "with a log", "with a JSON log")),
    Load("login", "1 KiB hit with a password", KIB, 256, features=("with a cached login", "with a login"), fields=(LOGIN,)),
    Load("compressed", "16 KiB hit of text", 16 * KIB, 256, features=("compressed",), fields=(CODINGS,), is_text=True),
    Load("https", "1 KiB hit over TLS 1.3, 256 connections", KIB, 256, protocol="https"),
    Load("h2", "1 KiB hit over HTTP/2, 32 connections of 8 streams", KIB, 32, depth=8, protocol="h2"),
    Load("h2-single", "1 KiB hit over HTTP/2, 128 connections of 1 stream", KIB, 128, protocol="h2"),
    Load("h2-browser", "a browser's 1 KiB hit over HTTP/2, 32 connections of 8 streams", KIB, 32, depth=8, protocol="h2", **PAGE),
    Load("h2-100k", "100 KiB hit over HTTP/2, 16 connections of 4 streams", 100 * KIB, 16, depth=4, protocol="h2"),
    Load("h2-1m", "1 MiB hit over HTTP/2, 16 connections of 1 stream", KIB * KIB, 16, protocol="h2"),
    Load("handshake", "a full TLS 1.3 handshake for each 1 KiB hit", KIB, 16, protocol="https", reconnects=True),
    Load("connect", "a new connection for each 1 KiB hit", KIB, 64, reconnects=True),
    Load("100k", "100 KiB hit, 64 connections", 100 * KIB, 64),
    Load("1m", "1 MiB hit, 16 connections", KIB * KIB, 16),
    Load("pass", "1 KiB no-store, 64 connections", KIB, 64, "pass"),
    Load("store", "1 KiB miss and store, 64 connections", KIB, 64, "store"),
    Load("disk-store", "1 KiB miss and store on disk, 64 connections", KIB, 64, "store", has_disk=True),
    Load("disk-warm", "16 KiB hits over ten times the memory, warm page cache", 16 * KIB, 64, **TEN_TIMES_MEMORY),
    Load("disk-cold", "the same, cold page cache", 16 * KIB, 64, is_cold=True, **TEN_TIMES_MEMORY),
]


@dataclass
class Sample:
    rate: float
    cpu_microseconds: float
    p99_milliseconds: float
    errors: int
    # What shows that the requests were not what the load says, if anything does.
    fault: str = ""


def h2load_command(load, url, core, *options):
    command = ["taskset", "-c", str(core), "h2load", f"-c{load.connections}", f"-m{load.depth}", *options]
    # It ignores OpenSSL's configuration for these two.
    command += [f"--groups={tls.GROUP}", f"--tls13-ciphers={tls.CIPHER}"]
    command += [word for name, value in http2_fields(load.fields) for word in ["-H", f"{name}: {value}"]]
    return [*command, *["--h1"] * (load.protocol != "h2"), url]


def h2load(server, load, path, seconds, core, warm_up_seconds):
    """Hits over TLS, of which only those after the warm-up count. Returns nothing if a handshake came later than that."""
    log = server.directory / "latencies"
    log.unlink(missing_ok=True)
    command = h2load_command(load, server.url(path), core, f"-D{seconds}", f"--warm-up-time={warm_up_seconds}", f"--log-file={log}")
    output, cpu = "", []
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True, env=tls.ENVIRONMENT) as process:
        watchdog = threading.Timer(seconds + 60, process.kill)
        watchdog.start()
        try:
            for line in process.stdout:
                if line.startswith(("Main benchmark duration is started", "Main benchmark duration is over")):
                    cpu.append(server.cpu_seconds())
                output += line
            process.wait()
        finally:
            watchdog.cancel()
            process.kill()
    if process.returncode or len(cpu) != 2 or f"Application protocol: {load.alpn()}\n" not in output:
        raise SystemExit(f"h2load failed to measure {server.name} over {load.alpn()}:\n{output}")
    # h2load forgets the connections that were made during the warm-up.
    if re.search(r"time for connect: +\S+ +(\S+)", output)[1] != "0us":
        return None
    requests, failed = map(int, re.search(r"(\d+) succeeded, (\d+) failed", output).groups())
    if not requests:
        raise SystemExit(f"{server.name} answered no request:\n{output}")
    times = [(int(words[0]), int(words[2])) for words in map(str.split, log.read_text().splitlines())]
    # A request from the warm-up may have waited behind handshakes. Those that begin after the first response cannot have.
    first_end = min(start + latency for start, latency in times)
    latencies = sorted(latency for start, latency in times if start >= first_end)
    if not latencies:
        raise SystemExit(f"{server.name} answered no request that began after the warm-up")
    sample = Sample(requests / seconds, (cpu[1] - cpu[0]) / requests * 1e6, latencies[len(latencies) * 99 // 100] / 1000, failed)
    # The responses that were under way at the start are counted without their first bytes.
    if int(re.search(r"\((\d+)\) total", output)[1]) < (requests - load.connections * load.depth) * load.size:
        sample.fault = "short bodies"
    # h2load goes on without an HTTP/2 connection that the server has closed.
    elif float(re.search(r"req/s +: +(\S+)", output)[1]) == 0:
        sample.fault = "a connection got no response"
    return sample


def wrk(server, load, path, seconds, core, first=0, port=None):
    command = ["taskset", "-c", str(core), "wrk", "-t1", f"-c{load.connections}", f"-d{seconds}s", "--timeout", "10s"]
    command += [word for field in load.fields + ("Connection: close",) * load.reconnects for word in ["-H", field]]
    command += ["-s", SCRIPT, server.url(path, port), "--", str(load.connections), str(load.depth)]
    command += [str(0 if load.kind == "store" else load.urls), "zipf" if load.is_zipf else str(first)]
    output = subprocess.run(command, check=True, capture_output=True, text=True, timeout=seconds + 60, env=tls.ENVIRONMENT).stdout
    return [int(word) for word in output.split("RESULT")[1].split()]


def drop_page_cache(directory):
    """Of this server's files alone."""
    os.sync()
    for path in directory.rglob("*"):
        if path.is_file():
            with open(path, "rb") as file:
                os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)


def fill(server, load, path, count, core):
    """Asks for the URLs from 1 to `count`, and some more. Returns the last number."""
    done = 0
    while done < count:
        # Requests that are in flight when a run ends may not have been stored.
        first = max(done - 4 * load.connections, 0)
        seconds = 1 if count - done < 100_000 else 3
        done = first + wrk(server, replace(load, kind="store", is_zipf=False), path, seconds, core, first)[0]
    return done


def check_response(server, response):
    """It must have the origin's body, and for a page the dozen fields."""
    if response.status != 200 or response.body != server.origin.body(server.load.size):
        raise SystemExit(f"{server.name} sent a wrong body, with status {response.status}")
    if server.load.is_page:
        fields = {"Cache-Control": CACHE_CONTROL, "Content-Type": PAGE_TYPE, **PAGE_FIELDS}
        wrong = [name for name, value in fields.items() if response.fields.get(name.lower()) != value]
        wrong += [name for name in FILE_FIELDS if name.lower() not in response.fields]
        # What a cache says about itself is its own cost.
        wrong += response.fields.keys() - {name.lower() for name in [*fields, *FILE_FIELDS]} - {"age", "cache-status", "via", "connection"}
        if wrong:
            raise SystemExit(f"{server.name} differs from the others in {', '.join(wrong)}: {response.fields}")


def prepare_tls(server, load, core):
    """Fills the cache. Exits unless the response, and the handshake with the load's own client, are those of every server."""
    path = f"/{load.size}/hit/object"
    fields = load.fields or (f"Host: 127.0.0.1:{server.port}",)
    try:
        with server.connect() as client:
            for _ in range(3):
                check_response(server, client.get(path, fields))
    except (MeasurementError, OSError) as error:
        raise SystemExit(f"{server.name}: {error}")

    def run_h2load(port):
        command = h2load_command(replace(load, connections=1, depth=1), server.url(path, port), core, "-n1")
        subprocess.run(command, check=True, capture_output=True, timeout=60, env=tls.ENVIRONMENT)

    if load.reconnects:
        # Only a second connection can show that sessions are not resumed.
        tls.check(f"wrk and {server.name}", server.port, lambda port: wrk(server, replace(load, connections=1), path, 1, core, port=port), 2)
    else:
        tls.check(f"h2load and {server.name}", server.port, run_h2load)


def measure_tls_hits(server, origin, load, seconds, load_core):
    fetches = origin.requests()
    for warm_up_seconds in WARM_UP_SECONDS:
        if sample := h2load(server, load, f"/{load.size}/hit/object", seconds, load_core, warm_up_seconds):
            break
    else:
        raise SystemExit(f"{server.name} still had handshakes after {warm_up_seconds} seconds: it is too slow, or closes connections")
    if misses := origin.requests() - fetches:
        sample.fault = f"{misses} misses"
    return sample


def measure(server, origin, load, seconds, load_core):
    if server.is_secure() and not load.reconnects:
        return measure_tls_hits(server, origin, load, seconds, load_core)

    def new_path():
        return f"/{load.size}/{load.kind}/" + (f"{next(run_numbers)}-" if load.kind == "store" else "object")

    for _ in range(3):
        body = server.get(new_path())
        if len(body) != load.size or (server.caches and body != origin.body(load.size)):
            raise SystemExit(f"{server.name} sent a wrong body")
    if load.is_zipf and not server.is_filled:
        server.is_filled = fill(server, load, new_path(), load.urls + 4 * load.connections, load_core) > 0
    is_ready = load.urls == 1 or load.is_zipf
    for attempt in range(1, FILL_ATTEMPTS + 1):
        fetches = origin.requests()
        requests = wrk(server, load, new_path(), 1 if is_ready else 2 * attempt, load_core)[0]
        if is_ready or (requests >= load.urls and origin.requests() == fetches):
            break
    if load.is_cold:
        drop_page_cache(server.directory)
        # Too short for the run to warm much of it again.
        seconds = 1

    path, fetches, cpu = new_path(), origin.requests(), server.cpu_seconds()
    requests, received, microseconds, p99, errors = wrk(server, load, path, seconds, load_core)
    cpu, fetches = server.cpu_seconds() - cpu, origin.requests() - fetches
    requests = max(requests, 1)
    sample = Sample(requests / microseconds * 1e6, cpu / requests * 1e6, p99 / 1000, errors)

    if server.name == "compressed":
        sample.fault = "" if 1 / 10 < received / (requests * load.size) < 1 / 2 and fetches == 0 else "not compressed hits"
    elif received < requests * load.size:
        sample.fault = "short bodies"
    elif load.kind == "hit" and fetches > (requests // 1000 if load.is_zipf else 0):
        sample.fault = f"{fetches} misses"
    elif load.kind != "hit" and fetches < requests:
        sample.fault = f"only {fetches} of {requests} reached the origin"
    elif load.kind == "store":
        recent, before = range(max(requests - 400, 2), max(requests - 300, 2)), origin.requests()
        for number in recent:
            server.get(f"{path}{number}")
        if (missing := origin.requests() - before) > len(recent) // 10:
            sample.fault = f"{missing} of {len(recent)} not stored"
    if load.kind == "store" and "the disk cache" in (server.directory / "output").read_text():
        sample.fault = "writes were skipped"
    return sample
