"""Verifies and signs tokens with PyJWT: `verify KEY TOKEN`, or `sign ALGORITHM KEY_FILE CLAIMS`."""

import json
import sys
from pathlib import Path

import jwt


def verify(key: str, token: str) -> str:
    """`key` is a JWKS, or else an HS256 secret."""
    checks = {"audience": "api", "issuer": "me", "options": {"require": ["exp", "iat", "sub"]}}
    if key.startswith("{"):
        found = jwt.PyJWKSet.from_json(key)[jwt.get_unverified_header(token)["kid"]]
        return json.dumps(jwt.decode(token, found.key, [found.algorithm_name], **checks))
    return json.dumps(jwt.decode(token, key, ["HS256"], **checks))


def sign(algorithm: str, key_file: str, claims: str) -> str:
    key = None if algorithm == "none" else Path(key_file).read_bytes()
    return jwt.encode(json.loads(claims), key, algorithm, headers={"kid": "k"})


if __name__ == "__main__":
    print({"verify": verify, "sign": sign}[sys.argv[1]](*sys.argv[2:]), end="")
