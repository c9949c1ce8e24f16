"""A certificate for one run, which the scheduler, its workers and its client all present and trust."""

from datetime import UTC, datetime, timedelta
from pathlib import Path

from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec

from dkernel.errors import RunError

# Dask's own temporary certificates start this second, so that a node whose clock is behind rejects them.
_BACKDATED = timedelta(days=2)
_LIFETIME = timedelta(days=365)


def new_certificate() -> tuple[str, str]:
    """A self-signed certificate and its key, in PEM."""
    key, now = ec.generate_private_key(ec.SECP256R1()), datetime.now(UTC)
    name = x509.Name([x509.NameAttribute(x509.NameOID.COMMON_NAME, "dkernel")])
    builder = x509.CertificateBuilder(
        issuer_name=name,
        subject_name=name,
        public_key=key.public_key(),
        serial_number=x509.random_serial_number(),
        not_valid_before=now - _BACKDATED,
        not_valid_after=now + _LIFETIME,
    )
    pem = serialization.Encoding.PEM
    secret = key.private_bytes(pem, serialization.PrivateFormat.PKCS8, serialization.NoEncryption())
    return builder.sign(key, hashes.SHA256()).public_bytes(pem).decode(), secret.decode()


def check_clock(path: Path) -> None:
    """Raise if this machine's clock would make it reject the certificate in `path`."""
    certificate, now = x509.load_pem_x509_certificate(path.read_bytes()), datetime.now(UTC)
    if not certificate.not_valid_before_utc <= now <= certificate.not_valid_after_utc:
        made = certificate.not_valid_before_utc + _BACKDATED
        raise RunError(
            f"Its clock says {now:%Y-%m-%d %H:%M} UTC, and the scheduler's said {made:%Y-%m-%d %H:%M}, so TLS "
            "would fail. Ask the administrator to set the clocks"
        )
