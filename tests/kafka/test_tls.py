import contextlib
import ssl

import pytest

from devtools.certificates import issue_certificates
from lkis_stream.kafka.client_options import tls_context
from lkis_stream.kafka.settings import TlsSettings


def shake_hands(client_context, certificates):
    server_context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    server_context.load_cert_chain(certificates.broker)
    up, down = ssl.MemoryBIO(), ssl.MemoryBIO()
    client = client_context.wrap_bio(down, up, server_hostname="127.0.0.1")
    for side in (client, server_context.wrap_bio(up, down, server_side=True)):
        with contextlib.suppress(ssl.SSLWantReadError):
            side.do_handshake()
    client.do_handshake()
    return client.getpeercert()


def test_an_authority_that_python_3_13_finds_too_lax_is_trusted(tmp_path, monkeypatch):
    certificates, default_context = issue_certificates(tmp_path, strict=False), ssl.create_default_context

    def as_in_python_3_13(**options):
        context = default_context(**options)
        context.verify_flags |= ssl.VERIFY_X509_STRICT
        return context

    with pytest.raises(ssl.SSLCertVerificationError, match="key usage"):
        shake_hands(as_in_python_3_13(cafile=certificates.ca), certificates)
    monkeypatch.setattr(ssl, "create_default_context", as_in_python_3_13)
    assert shake_hands(tls_context(TlsSettings(ca_file=certificates.ca)), certificates)["subjectAltName"]
