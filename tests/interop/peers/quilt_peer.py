"""Prints the accounts that quilt-hp-python reads from FOLDER/tokens.json, and then adds its own.

The package as a whole needs Python 3.14. Its file store does not, and runs here unchanged.
"""

import asyncio
import dataclasses
import importlib
import importlib.util
import json
import sys
import types
from pathlib import Path


def stand_in(name: str, **members: object) -> types.ModuleType:
    sys.modules[name] = module = types.ModuleType(name)
    vars(module).update(members)
    return module


async def main(folder: Path) -> None:
    package = Path(importlib.util.find_spec("quilt_hp").origin).parent
    stand_in("quilt_hp", __path__=[str(package)])
    stand_in("quilt_hp._paths", app_config_dir=lambda: folder)
    # The newer syntax in this module starts after `CachedTokens`.
    tokens = stand_in("quilt_hp.tokens")
    source = (package / "tokens.py").read_text().partition("class TokenStore(")[0]
    exec(source, vars(tokens))  # noqa: S102 - an import of the module's first half
    store = importlib.import_module("quilt_hp.cli.store").FileStore()

    found = {}
    for account in store.list_emails():
        entry = await store.load(account)
        found[account] = [*dataclasses.astuple(entry)[:2], entry.is_expired]
    print(json.dumps(found))
    await store.save("python", tokens.CachedTokens("id-p", "refresh-p", float("inf")))


if __name__ == "__main__":
    asyncio.run(main(Path(sys.argv[1])))
