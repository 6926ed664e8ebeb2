"""A TLS server on localhost that plays NEMAR's mirror and a set's own host, with their faults."""

import datetime
import hashlib
import json
import ssl
import threading
from contextlib import suppress
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec

PAGE = b"\n<!DOCTYPE html><html><body>Service unavailable</body></html>"


def write_certificate(path):
    """A self-signed certificate for localhost, and its key, in one file."""
    key, now = ec.generate_private_key(ec.SECP256R1()), datetime.datetime.now(datetime.UTC)
    name, day = x509.Name.from_rfc4514_string("CN=localhost"), datetime.timedelta(days=1)
    builder = x509.CertificateBuilder(name, name, key.public_key(), 1, now - day, now + day)
    builder = builder.add_extension(x509.SubjectAlternativeName([x509.DNSName("localhost")]), False)
    pem = serialization.Encoding.PEM
    secret = key.private_bytes(pem, serialization.PrivateFormat.PKCS8, serialization.NoEncryption())
    path.write_bytes(builder.sign(key, hashes.SHA256()).public_bytes(pem) + secret)
    return path


class DataServer(ThreadingHTTPServer):
    """Serves `files` as /authors/<name>, and those in `mirrored` as /mirror/<name> too.

    `faults[host, name]` lists what goes wrong with each request in turn: an HTTP status, or words
    of `drop` (half-way), `whole` (Range is ignored), `shifted` (another range), `corrupt`, `page`
    and `stall` (half-way, until `resume` is set). Any `retry_after` is sent with each error.
    """

    def __init__(self, certificate):
        super().__init__(("127.0.0.1", 0), Handler)
        context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
        context.load_cert_chain(certificate)
        self.socket = context.wrap_socket(self.socket, server_side=True)
        self.url = f"https://localhost:{self.server_port}"
        self.files, self.mirrored, self.faults = {}, set(), {}
        self.requests = []  # for files: host, name and first byte
        self.n_listings = 0
        self.retry_after = None
        self.stalled, self.resume = threading.Event(), threading.Event()

    def offer(self, folder, mirrored=True):
        for path in filter(lambda path: path.is_file(), folder.rglob("*")):
            self.files[path.relative_to(folder).as_posix()] = path.read_bytes()
        self.mirrored = set(self.files) if mirrored else set()

    def starts(self, name, host="mirror"):
        return [start for *file, start in self.requests if file == [host, name]]

    def listing(self, nemar_id, name):
        self.n_listings += 1
        if not name:
            version = {"version": "v1.0.0", "manifest_url": f"/{nemar_id}/v1.0.0/manifest.json"}
            return {"dataset_id": nemar_id, "latest": "v1.0.0", "versions": [version]}
        return [
            {"path": f"sourcedata/{name}", "url": f"{self.url}/mirror/{name}", "size": len(content)}
            | {"checksum_algorithm": "sha256", "checksum": hashlib.sha256(content).hexdigest()}
            for name, content in self.files.items()
            if name in self.mirrored
        ]


class Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        server, (_, host, name) = self.server, self.path.split("/", 2)
        if host not in ("mirror", "authors"):
            listing = json.dumps(server.listing(host, name)).encode()
            return self.answer(200 if server.mirrored else 404, listing)
        start = int(self.headers.get("Range", "bytes=0-")[6:-1])
        server.requests.append((host, name, start))
        faults = server.faults.get((host, name))
        fault = faults.pop(0) if faults else ""
        if name not in server.files or isinstance(fault, int):
            return self.answer(fault or 404, PAGE)
        if fault == "page":
            return self.answer(200, PAGE)
        content = server.files[name]
        if "corrupt" in fault:  # one bit of one sample, which no header gives away
            middle = len(content) * 3 // 4
            content = content[:middle] + bytes([content[middle] ^ 64]) + content[middle + 1 :]
        if not start or "whole" in fault:
            return self.answer(200, content, fault)
        if "shifted" in fault:
            start -= 1
        span = f"bytes {start}-{len(content) - 1}/{len(content)}"
        return self.answer(206, content[start:], fault, span)

    def answer(self, status, body, fault="", span=None):
        self.send_response(status)
        self.send_header("Content-Length", str(len(body)))
        if status >= 400 and self.server.retry_after:
            self.send_header("Retry-After", self.server.retry_after)
        if span:
            self.send_header("Content-Range", span)
        with suppress(OSError):  # the client may hang up
            self.end_headers()
            self.wfile.write(body[: len(body) // 2])
            if "stall" in fault:
                self.server.stalled.set()
                self.server.resume.wait(30)
            if "drop" not in fault:
                self.wfile.write(body[len(body) // 2 :])

    def log_message(self, *arguments):
        pass
