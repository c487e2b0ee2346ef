"""This module runs a real NATS server, and makes the keys and tokens that the server asks for."""

import asyncio
import base64
import binascii
import json
import os

import nats
import nkeys

from tests.rig.needs import program
from tests.rig.programs import Program


class NatsServer(Program):
    def __init__(self, folder, settings=""):
        super().__init__(folder, [program("nats-server"), "-c", "nats.conf"])
        self.url = f"nats://127.0.0.1:{self.port}"
        (folder / "nats.conf").write_text(f"listen: 127.0.0.1:{self.port}\n{settings}\n")

    def is_up(self):
        return super().is_up() and "Server is ready" in self.log.rpartition("Starting nats-server")[2]

    def publish(self, payloads, subject="hpc.metrics", **login):
        async def send():
            client = await nats.connect(self.url, allow_reconnect=False, **login)
            for payload in payloads:
                await client.publish(subject, payload.encode())
            await client.flush()
            await client.flush()
            await client.close()

        asyncio.run(send())


class Key:
    """`Key` is a new NKEY pair for an operator, an account or a user."""

    def __init__(self, kind):
        prefix = {"operator": 14, "account": 0, "user": 20}[kind] << 3
        raw = bytes([18 << 3 | prefix >> 5, (prefix & 31) << 3]) + os.urandom(32)
        self.seed = base64.b32encode(raw + binascii.crc_hqx(raw, 0).to_bytes(2, "little")).decode().rstrip("=")
        self.kind, self._pair = kind, nkeys.from_seed(bytearray(self.seed.encode()))
        self.public = self._pair.public_key.decode()

    def issue_jwt(self, other, **claims):
        """Return a JWT for the other key, signed with this key."""
        body = {"iss": self.public, "sub": other.public, "iat": 1, "nats": {"type": other.kind, "version": 2, **claims}}
        text = b".".join(_encoded(json.dumps(part).encode()) for part in ({"typ": "JWT", "alg": "ed25519-nkey"}, body))
        return (text + b"." + _encoded(self._pair.sign(text))).decode()


def _encoded(data):
    return base64.urlsafe_b64encode(data).rstrip(b"=")


def operator_mode():
    """Return a server's settings, and the text of a credentials file that they admit."""
    operator, account, user = map(Key, ("operator", "account", "user"))
    unlimited = dict.fromkeys(("subs", "data", "payload"), -1)
    trusted = operator.issue_jwt(account, limits=unlimited | {"conn": -1})
    own = operator.issue_jwt(operator)
    settings = f'operator: "{own}"\nresolver: MEMORY\nresolver_preload: {{{account.public}: "{trusted}"}}'
    parts = {"NATS USER JWT": account.issue_jwt(user, **unlimited), "USER NKEY SEED": user.seed}
    return settings, "".join(
        f"-----BEGIN {name}-----\n{text}\n------END {name}------\n\n" for name, text in parts.items()
    )
