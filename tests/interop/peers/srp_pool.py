"""A Cognito endpoint on PORT that checks SRP proofs with pycognito's arithmetic.

Every user has PASSWORD. Before it listens, it checks that pycognito's own client can log in.
"""

import base64
import datetime
import hmac
import itertools
import json
import os
import sys
from http.server import BaseHTTPRequestHandler, HTTPServer

from pycognito import aws_srp as srp

PORT, POOL_ID, CLIENT_ID, CLIENT_SECRET, PASSWORD = sys.argv[1:]
POOL_NAME = POOL_ID.split("_")[1]
# With a client given, pycognito makes none of its own, and so contacts nobody.
REFERENCE = srp.AWSSRP(
    "reference", PASSWORD, POOL_ID, CLIENT_ID, client=object(), client_secret=CLIENT_SECRET
)
N, G, K = REFERENCE.big_n, REFERENCE.val_g, REFERENCE.val_k
# Implementations go wrong in padding: a high first bit, and an odd number of digits.
SALTS = itertools.cycle(["7f" * 16, "80" * 16, "f" * 31])
KEYS: dict[str, bytes] = {}


def secret_hash(username: str) -> str:
    return REFERENCE.get_secret_hash(username, CLIENT_ID, CLIENT_SECRET)


def challenge(given: dict[str, str]) -> dict:
    user_id, salt = f"id-of-{given['USERNAME']}", next(SALTS)
    identity = srp.hash_sha256(f"{POOL_NAME}{user_id}:{PASSWORD}".encode())
    verifier = pow(G, srp.hex_to_long(srp.hex_hash(srp.pad_hex(salt) + identity)), N)
    big_a, small_b = srp.hex_to_long(given["SRP_A"]), srp.get_random(32)
    big_b = (K * verifier + pow(G, small_b, N)) % N
    u = srp.calculate_u(big_a, big_b)
    shared = pow(big_a * pow(verifier, u, N), small_b, N)
    block = base64.b64encode(os.urandom(100)).decode()
    KEYS[block] = srp.compute_hkdf(*(bytes.fromhex(srp.pad_hex(n)) for n in (shared, u)))
    parameters = {"SALT": salt, "SRP_B": srp.long_to_hex(big_b), "SECRET_BLOCK": block}
    parameters |= {"USERNAME": user_id, "USER_ID_FOR_SRP": user_id}
    return {"ChallengeName": "PASSWORD_VERIFIER", "ChallengeParameters": parameters}


def is_proof(given: dict[str, str]) -> bool:
    block, timestamp = given["PASSWORD_CLAIM_SECRET_BLOCK"], given["TIMESTAMP"]
    time = datetime.datetime.strptime(f"{timestamp} +0000", "%a %b %d %H:%M:%S UTC %Y %z")
    signed = f"{POOL_NAME}{given['USERNAME']}".encode() + base64.b64decode(block)
    signature = hmac.digest(KEYS.pop(block), signed + timestamp.encode(), "sha256")
    return (
        given["PASSWORD_CLAIM_SIGNATURE"] == base64.b64encode(signature).decode()
        and timestamp == REFERENCE.get_cognito_formatted_timestamp(time)
        and abs(datetime.datetime.now(datetime.UTC) - time) < datetime.timedelta(minutes=5)
    )


def answer(body: dict) -> dict:
    given = body.get("AuthParameters") or body["ChallengeResponses"]
    if given["SECRET_HASH"] != secret_hash(given["USERNAME"]):
        return {"__type": "NotAuthorizedException", "message": "wrong secret hash"}
    if body.get("AuthFlow") == "USER_SRP_AUTH":
        return challenge(given)
    if body["ChallengeName"] == "PASSWORD_VERIFIER" and is_proof(given):
        return {"AuthenticationResult": {"IdToken": "proven"}}
    return {"__type": "NotAuthorizedException", "message": "wrong proof"}


class Handler(BaseHTTPRequestHandler):
    def do_POST(self) -> None:
        reply = answer(json.loads(self.rfile.read(int(self.headers["Content-Length"]))))
        self.send_response(400 if "__type" in reply else 200)
        self.end_headers()
        self.wfile.write(json.dumps(reply).encode())


if __name__ == "__main__":
    start = REFERENCE.get_auth_params()
    assert is_proof(REFERENCE.process_challenge(challenge(start)["ChallengeParameters"], start))
    HTTPServer(("127.0.0.1", int(PORT)), Handler).serve_forever()
