"""Clients that make one request at a time on one connection. HPACK is libnghttp2's, which comes with h2load."""

import ctypes
import functools
import socket
import weakref
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Protocol

BROWSER_REQUEST = tuple((Path(__file__).resolve().parent.parent / "tests/browser-fields.txt").read_text().splitlines())
HOP_BY_HOP = {"connection", "keep-alive", "proxy-connection", "te", "transfer-encoding", "upgrade"}

PREFACE = b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n"
DATA, HEADERS, RST_STREAM, SETTINGS, PING, GOAWAY, WINDOW_UPDATE, CONTINUATION = 0, 1, 3, 4, 6, 7, 8, 9
END_STREAM, ACK, END_HEADERS, PADDED, PRIORITY = 0x1, 0x1, 0x4, 0x8, 0x20
# Chromium's: a table of 64 KiB, no push, 6 MiB for a stream, 256 KiB of fields; 15 MiB for the connection.
CLIENT_SETTINGS = bytes.fromhex("0001 00010000  0002 00000000  0004 00600000  0006 00040000")
CONNECTION_WINDOW_BYTES, FIRST_WINDOW_BYTES = 15 * 1024 * 1024, 65535
TABLE_BYTES, LARGEST_FRAME_BYTES = 4096, 16384
INFLATE_FINAL, INFLATE_EMIT = 0x1, 0x2


class MeasurementError(Exception):
    pass


@dataclass(frozen=True)
class Response:
    status: int
    # By name, in lower case.
    fields: dict[str, str]
    body: bytes


class Client(Protocol):
    def get(self, target: str, fields: tuple[str, ...]) -> Response: ...


def encode_head(*lines: str) -> bytes:
    return "".join(f"{line}\r\n" for line in (*lines, "")).encode()


def http2_fields(lines: tuple[str, ...]) -> list[tuple[str, str]]:
    """Without those that are hop-by-hop, and with Host as :authority."""
    fields = [(name.lower(), value) for name, _, value in (line.partition(": ") for line in lines)]
    authority = [(":authority", value) for name, value in fields if name == "host"]
    return authority + [(name, value) for name, value in fields if name not in {"host", *HOP_BY_HOP}]


class Http1Client:
    def __init__(self, connection: socket.socket) -> None:
        self.connection = connection
        self.input = connection.makefile("rb")

    def get(self, target: str, fields: tuple[str, ...]) -> Response:
        self.connection.sendall(encode_head(f"GET {target} HTTP/1.1", *fields))
        status_line = self.input.readline()
        if not status_line:
            raise MeasurementError("the server has closed the connection")
        received = {}
        while line := self.input.readline().strip():
            name, _, value = line.decode().partition(":")
            received[name.lower()] = value.strip()
        body = self.input.read(int(received.get("content-length", 0)))
        return Response(int(status_line.split()[1]), received, body)


class Field(ctypes.Structure):
    """nghttp2_nv."""

    _fields_ = (
        ("name", ctypes.POINTER(ctypes.c_char)),
        ("value", ctypes.POINTER(ctypes.c_char)),
        ("name_bytes", ctypes.c_size_t),
        ("value_bytes", ctypes.c_size_t),
        ("flags", ctypes.c_uint8),
    )


@functools.cache
def nghttp2() -> ctypes.CDLL:
    return ctypes.CDLL("libnghttp2.so.14")


def checked(result: int) -> int:
    if result < 0:
        raise MeasurementError(f"HPACK failed with nghttp2's error {result}")
    return result


class Hpack:
    """Both tables of a connection. Like a browser, it indexes fields and uses Huffman's code."""

    def __init__(self) -> None:
        self.encoder, self.decoder = ctypes.c_void_p(), ctypes.c_void_p()
        checked(nghttp2().nghttp2_hd_deflate_new(ctypes.byref(self.encoder), ctypes.c_size_t(TABLE_BYTES)))
        weakref.finalize(self, nghttp2().nghttp2_hd_deflate_del, self.encoder)
        checked(nghttp2().nghttp2_hd_inflate_new(ctypes.byref(self.decoder)))
        weakref.finalize(self, nghttp2().nghttp2_hd_inflate_del, self.decoder)
        checked(nghttp2().nghttp2_hd_inflate_change_table_size(self.decoder, ctypes.c_size_t(65536)))

    def encode(self, fields: list[tuple[str, str]]) -> bytes:
        texts = [[ctypes.create_string_buffer(text.encode()) for text in field] for field in fields]
        array = (Field * len(texts))(*(Field(name, value, len(name) - 1, len(value) - 1) for name, value in texts))
        block = ctypes.create_string_buffer(LARGEST_FRAME_BYTES)
        room, count = ctypes.c_size_t(len(block)), ctypes.c_size_t(len(array))
        length = checked(nghttp2().nghttp2_hd_deflate_hd(self.encoder, block, room, array, count))
        return block.raw[:length]

    def decode(self, block: bytes) -> Iterator[tuple[str, str]]:
        field, flags = Field(), ctypes.c_int()
        outputs = ctypes.byref(field), ctypes.byref(flags)
        while not flags.value & INFLATE_FINAL:
            length = ctypes.c_size_t(len(block))
            used = checked(nghttp2().nghttp2_hd_inflate_hd2(self.decoder, *outputs, block, length, 1))
            # The field may point into the block, so it is copied first.
            if flags.value & INFLATE_EMIT:
                yield field.name[: field.name_bytes].decode(), field.value[: field.value_bytes].decode()
            block = block[used:]
        nghttp2().nghttp2_hd_inflate_end_headers(self.decoder)


def encode_frame(kind: int, flags: int, stream: int, payload: bytes = b"") -> bytes:
    return len(payload).to_bytes(3) + bytes([kind, flags]) + stream.to_bytes(4) + payload


class Http2Client:
    """It never opens its windows again, so a connection is good for 15 MiB of bodies."""

    def __init__(self, connection: socket.socket) -> None:
        self.connection = connection
        self.input = connection.makefile("rb")
        self.hpack = Hpack()
        self.next_stream = 1
        window = encode_frame(WINDOW_UPDATE, 0, 0, (CONNECTION_WINDOW_BYTES - FIRST_WINDOW_BYTES).to_bytes(4))
        connection.sendall(PREFACE + encode_frame(SETTINGS, 0, 0, CLIENT_SETTINGS) + window)

    def read(self, length: int) -> bytes:
        data = self.input.read(length)
        if len(data) < length:
            raise MeasurementError("the server has closed the connection")
        return data

    def get(self, target: str, fields: tuple[str, ...]) -> Response:
        block = self.hpack.encode([(":method", "GET"), (":scheme", "https"), (":path", target), *http2_fields(fields)])
        self.connection.sendall(encode_frame(HEADERS, END_STREAM | END_HEADERS, self.next_stream, block))
        self.next_stream += 2
        received: dict[str, str] = {}
        block, body, has_ended = b"", b"", False
        while block or not has_ended:
            head = self.read(9)
            kind, flags, payload = head[3], head[4], self.read(int.from_bytes(head[:3]))
            if kind in (DATA, HEADERS):
                has_ended = bool(flags & END_STREAM)
                if flags & PADDED:
                    payload = payload[1 : len(payload) - payload[0]]
            if kind == DATA:
                body += payload
            elif kind in (HEADERS, CONTINUATION):
                block += payload[5:] if flags & PRIORITY else payload
                if flags & END_HEADERS:
                    received.update(self.hpack.decode(block))
                    block = b""
            elif kind in (SETTINGS, PING) and not flags & ACK:
                self.connection.sendall(encode_frame(kind, ACK, 0, payload if kind == PING else b""))
            elif kind in (RST_STREAM, GOAWAY):
                name = "GOAWAY" if kind == GOAWAY else "RST_STREAM"
                raise MeasurementError(f"the server sent {name}: {payload.hex()}")
        return Response(int(received.pop(":status")), received, body)


CLIENTS: dict[str, type[Http1Client | Http2Client]] = {"http/1.1": Http1Client, "h2": Http2Client}
