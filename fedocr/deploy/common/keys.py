"""A site's key pair: ECDSA on P-384 in OpenSSH format, as Flower's nodes use."""

from pathlib import Path

from cryptography.exceptions import UnsupportedAlgorithm
from cryptography.hazmat.primitives import serialization as io
from cryptography.hazmat.primitives.asymmetric import ec

from fedocr.core.errors import UserError

PRIVATE = 0o600
MAX_KEY_BYTES = 2**14


def new_key() -> ec.EllipticCurvePrivateKey:
    return ec.generate_private_key(ec.SECP384R1())


def private_text(key: ec.EllipticCurvePrivateKey) -> bytes:
    return key.private_bytes(io.Encoding.PEM, io.PrivateFormat.OpenSSH, io.NoEncryption())


def public_text(key: ec.EllipticCurvePublicKey) -> str:
    return key.public_bytes(io.Encoding.OpenSSH, io.PublicFormat.OpenSSH).decode()


def wire_form(text: str) -> bytes:
    """A public key as Flower sends and stores it."""
    key = io.load_ssh_public_key(text.encode())
    return key.public_bytes(io.Encoding.PEM, io.PublicFormat.SubjectPublicKeyInfo)


def parse_private(content: bytes, origin: Path) -> ec.EllipticCurvePrivateKey:
    try:
        key = io.load_ssh_private_key(content, None)
    except (ValueError, TypeError, UnsupportedAlgorithm):
        key = None
    if not isinstance(key, ec.EllipticCurvePrivateKey):
        raise UserError(
            f"{origin} holds no ECDSA private key in OpenSSH format without a passphrase. "
            "`fedocr client keygen` makes one."
        )
    return key


def read_private(path: Path) -> ec.EllipticCurvePrivateKey:
    return parse_private(_head(path), path)


def read_public(path: Path) -> str:
    try:
        key = io.load_ssh_public_key(_head(path).strip())
    except (ValueError, UnsupportedAlgorithm):
        key = None
    if not isinstance(key, ec.EllipticCurvePublicKey):
        raise UserError(
            f"{path} is not an ECDSA public key in OpenSSH format. Give the .pub file that "
            "`fedocr client keygen` made; the private key stays at the site."
        )
    return public_text(key)


def _head(path: Path) -> bytes:
    with path.open("rb") as stream:
        return stream.read(MAX_KEY_BYTES)
