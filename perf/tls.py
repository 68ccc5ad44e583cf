"""Gives every client and server the same TLS parameters, and checks them on the wire."""

import contextlib
import os
import select
import socket
import socketserver
import ssl
import subprocess
import sys
import threading
from collections.abc import Callable
from pathlib import Path

CONFIGURATION = str(Path(__file__).resolve().with_name("openssl.cnf"))
ENVIRONMENT = {**os.environ, "OPENSSL_CONF": CONFIGURATION}
CIPHER = "TLS_AES_128_GCM_SHA256"
GROUP = "X25519"
EXPECTED = f"TLS 1.3, {GROUP}, {CIPHER}, a full handshake"
WAIT_LIMIT_SECONDS = 10

VERSIONS = {"0303": "TLS 1.2", "0304": "TLS 1.3"}
GROUPS = {"0017": "P-256", "0018": "P-384", "0019": "P-521", "001d": GROUP, "": "no key share"}
CIPHERS = {"1301": CIPHER, "1302": "TLS_AES_256_GCM_SHA384", "1303": "TLS_CHACHA20_POLY1305_SHA256"}
HANDSHAKE_RECORD, SERVER_HELLO = 22, 2
PRE_SHARED_KEY, SUPPORTED_VERSIONS, KEY_SHARE = 41, 43, 51
RETRY_RANDOM = bytes.fromhex("cf21ad74e59a6111be1d8c021e65b891c2a211167abb8c5e079e09e2c8a8339c")
# How a certificate names the algorithm of its key: id-ecPublicKey, prime256v1.
P256_KEY = bytes.fromhex("06072a8648ce3d020106082a8648ce3d030107")


def restart_configured(*more_arguments: str) -> None:
    """For a script that is a client itself: Python cannot choose a TLS 1.3 cipher once OpenSSL has started."""
    if os.environ.get("OPENSSL_CONF") != CONFIGURATION:
        os.execve(sys.executable, [sys.executable, *sys.argv, *more_arguments], ENVIRONMENT)


def make_certificate(path: Path) -> Path:
    """The file holds the key too."""
    command = ["openssl", "req", "-x509", "-newkey", "ec", "-pkeyopt", "ec_paramgen_curve:P-256", "-nodes"]
    command += ["-subj", "/CN=perf", "-addext", "subjectAltName=IP:127.0.0.1"]
    subprocess.run([*command, "-keyout", str(path), "-out", str(path)], check=True, capture_output=True)
    return path


def client_context(certificate: Path, protocol: str) -> ssl.SSLContext:
    context = ssl.create_default_context(cafile=certificate)
    context.set_alpn_protocols([protocol])
    return context


def secure(connection: socket.socket, context: ssl.SSLContext, protocol: str) -> ssl.SSLSocket:
    connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    secured = context.wrap_socket(connection, server_hostname="127.0.0.1")
    # A server may ignore ALPN, and then speaks HTTP/1.1.
    if (secured.selected_alpn_protocol() or "http/1.1") != protocol:
        secured.close()
        raise ConnectionError(f"the server does not speak {protocol}")
    return secured


def describe(record: bytes) -> str:
    """What a server's first record chose. The layout is in RFC 8446, section 4.1.3."""
    if len(record) < 44 or (record[0], record[5]) != (HANDSHAKE_RECORD, SERVER_HELLO):
        return f"no handshake ({record[:7].hex()})"
    hello = record[9 : 9 + int.from_bytes(record[6:9])]
    rest = hello[35 + hello[34] :]
    cipher, rest = rest[:2].hex(), rest[5:]
    extensions = {}
    while rest:
        end = 4 + int.from_bytes(rest[2:4])
        extensions[int.from_bytes(rest[:2])], rest = rest[4:end], rest[end:]
    version, group = extensions.get(SUPPORTED_VERSIONS, hello[:2]).hex(), extensions.get(KEY_SHARE, b"")[:2].hex()
    kind = "a resumed session" if PRE_SHARED_KEY in extensions else "a full handshake"
    if hello[2:34] == RETRY_RANDOM:
        kind = "a second ClientHello"
    return f"{VERSIONS.get(version, version)}, {GROUPS.get(group, group)}, {CIPHERS.get(cipher, cipher)}, {kind}"


def observe(port: int, run_client: Callable[[int], object]) -> list[str]:
    """Gives `run_client` the port of a relay, and describes each handshake. wrk itself reports none."""
    handshakes = []

    class Relay(socketserver.BaseRequestHandler):
        def handle(self) -> None:
            received = b""
            with contextlib.suppress(OSError), socket.create_connection(("127.0.0.1", port)) as server:
                other = {server: self.request, self.request: server}
                for end in other:
                    end.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                    end.settimeout(WAIT_LIMIT_SECONDS)
                while ready := select.select(list(other), [], [], WAIT_LIMIT_SECONDS)[0]:
                    if not (data := ready[0].recv(65536)):
                        break
                    if ready[0] is server and len(received) < 1024:
                        received += data
                    other[ready[0]].sendall(data)
            if received:
                handshakes.append(describe(received))

    with socketserver.ThreadingTCPServer(("127.0.0.1", 0), Relay) as relay:
        threading.Thread(target=relay.serve_forever, args=[0.05], daemon=True).start()
        try:
            run_client(relay.server_address[1])
        finally:
            relay.shutdown()
    return handshakes


def check(who: str, port: int, run_client: Callable[[int], object], at_least: int = 1) -> None:
    """Exits unless the client makes `at_least` so many handshakes with the server at `port`, all as expected."""
    handshakes = observe(port, run_client)
    if wrong := set(handshakes) - {EXPECTED}:
        sys.exit(f"{who} negotiated {'; '.join(sorted(wrong))}.\nEvery server must have {EXPECTED}.")
    if len(handshakes) < at_least:
        sys.exit(f"{who} made {len(handshakes)} handshakes, too few to check them")
    certificate = ssl.get_server_certificate(("127.0.0.1", port), timeout=WAIT_LIMIT_SECONDS)
    if P256_KEY not in ssl.PEM_cert_to_DER_cert(certificate):
        sys.exit(f"{who}: the server's key is not P-256")
