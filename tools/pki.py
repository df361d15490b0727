"""A private certificate authority, as files."""

from datetime import UTC, datetime, timedelta
from pathlib import Path

import trustme
from cryptography.hazmat.primitives.serialization import (
    Encoding,
    NoEncryption,
    PrivateFormat,
    load_pem_private_key,
)

from bridge.config.settings import ServerTls


class Authority:
    def __init__(self, directory: Path) -> None:
        directory.mkdir(parents=True, exist_ok=True)
        self._directory = directory
        self._ca = trustme.CA()
        self.ca = str(directory / "ca.pem")
        self._ca.cert_pem.write_to_path(self.ca)

    def issue(self, name: str, host: str = "127.0.0.1", lifetime: timedelta | None = None) -> dict[str, str]:
        """Gives the `cert` and `key` settings. Issuing a name again renews its files."""
        issued = self._ca.issue_cert(host, not_after=datetime.now(UTC) + lifetime if lifetime else None)
        files = {"cert": str(self._directory / f"{name}.pem"), "key": str(self._directory / f"{name}.key")}
        issued.cert_chain_pems[0].write_to_path(files["cert"])
        key = load_pem_private_key(issued.private_key_pem.bytes(), None)
        # Kafka reads only PKCS #8.
        Path(files["key"]).write_bytes(key.private_bytes(Encoding.PEM, PrivateFormat.PKCS8, NoEncryption()))
        return files

    def server(self, name: str, mutual: bool = False, host: str = "127.0.0.1") -> ServerTls:
        return ServerTls.model_validate(self.issue(name, host) | {"client_ca": self.ca if mutual else None})

    def for_broker(self) -> dict[str, object]:
        """The properties that give a Kafka broker a certificate, and have it trust this authority."""
        store = self._directory / "store.pem"
        store.write_bytes(b"".join(Path(file).read_bytes() for file in self.issue("broker").values()))
        return {
            "ssl.keystore.type": "PEM",
            "ssl.keystore.location": store,
            "ssl.truststore.type": "PEM",
            "ssl.truststore.location": self.ca,
        }
