"""A throw-away certificate authority for a test broker and its clients."""

import subprocess
from dataclasses import dataclass
from pathlib import Path

_NEW_KEY = ["-newkey", "ec", "-pkeyopt", "ec_paramgen_curve:prime256v1"]


@dataclass(frozen=True)
class Certificates:
    ca: Path
    broker: Path  # key and certificate in one PEM file; valid for 127.0.0.1 alone, not for "localhost"
    client: Path
    client_key: Path


def _openssl(*arguments: str | Path) -> None:
    subprocess.run(["openssl", *map(str, arguments)], check=True, capture_output=True)


def issue_certificates(folder: Path, strict: bool = True) -> Certificates:
    """Unless `strict`, the authority lacks the key usage that RFC 5280 asks for."""
    folder.mkdir(parents=True, exist_ok=True)

    def issue(name: str, *extra: str | Path) -> None:
        files = ["-keyout", folder / f"{name}.key", "-out", folder / f"{name}.crt"]
        _openssl("req", "-x509", *_NEW_KEY, "-nodes", "-days", "30", "-subj", f"/CN={name}", *files, *extra)

    issue("ca", *(["-addext", "keyUsage=critical,keyCertSign"] if strict else []))
    signed = ["-CA", folder / "ca.crt", "-CAkey", folder / "ca.key", "-addext", "basicConstraints=CA:FALSE"]
    issue("broker", *signed, "-addext", "subjectAltName=IP:127.0.0.1")
    issue("client", *signed)
    (folder / "broker.pem").write_text((folder / "broker.key").read_text() + (folder / "broker.crt").read_text())
    return Certificates(folder / "ca.crt", folder / "broker.pem", folder / "client.crt", folder / "client.key")
