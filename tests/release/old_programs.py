"""Turns an unpacked release into a package that uses the working tree as its library.

`scripts/release` runs this in the top folder. The argument is a folder that holds the release, with
a second copy of it in `library`. The package keeps the release's examples, tests and benchmarks.
Its `src` becomes the examples of the release's docs, and a comparison of each public type's traits.
"""

import itertools
import json
import re
import shutil
import sys
import tomllib
from collections.abc import Iterator
from pathlib import Path

# The types that stand in for a type parameter. All but the first lack some auto trait.
PARAMETERS = ["Plain", "NotSync", "NotSend", "Pinned"]
# The examples of these pages need crates that only `tests/libraries` has.
OTHER_LIBRARIES = ["libraries.md", "versions.md"]


def public_features(manifest: Path) -> dict[str, set[str]]:
    """Maps each public feature to the public features that it turns on, itself included."""
    table = tomllib.loads(manifest.read_text())["features"]

    def enabled(name: str) -> set[str]:
        others = (enabled(other) for other in table[name] if other in table)
        return (set() if name.startswith("_") else {name}).union(*others)

    return {name: enabled(name) for name in table if not name.startswith("_")}


def doc_examples(library: Path) -> Iterator[str]:
    """Yields a module for each example. Rustdoc would need a full build of every dependency."""
    for path in sorted([*library.rglob("*.md"), *library.glob("src/**/*.rs")]):
        if path.name in OTHER_LIBRARIES:
            continue
        text, languages = path.read_text(), {"rust"}
        if path.suffix == ".rs":
            text = "\n".join(re.findall(r"^ *//[/!] ?(.*)", text, re.MULTILINE))
            languages = {"rust", "", "no_run"}
        page = re.sub(r"\W", "_", str(path.relative_to(library))).lower()
        for index, (info, code) in enumerate(
            re.findall(r"^```(.*)\n((?s:.*?))^```$", text, re.MULTILINE)
        ):
            if info.split(",")[0] not in languages:
                continue
            code = re.sub(r"^ *#( |$)", "", code, flags=re.MULTILINE)
            if "fn main(" not in code:
                code = f"fn main() -> impl std::process::Termination {{\n{code}}}\n"
            yield f"mod {page}_{index} {{\n{code}}}\n"


def trait_checks(library: Path) -> Iterator[str]:
    """Yields a call of `keeps_traits!` for each public type, with each choice of parameters."""
    exports = re.findall(r"^pub use [^;]*", (library / "src/lib.rs").read_text(), re.MULTILINE)
    at_root = re.findall(r"\w+", " ".join(exports))
    for path in sorted(library.glob("src/**/*.rs")):
        types = re.findall(r"^pub (?:struct|enum) (\w+)(<[^{(;]*)?", path.read_text(), re.MULTILINE)
        for name, generics in types:
            if name not in at_root:
                name = f"{path.relative_to(library).parts[1]}::{name}"
            count = generics.count(",") + 1 if generics else 0
            for choice in itertools.product(PARAMETERS, repeat=count):
                parameters = f"<{', '.join(choice)}>" if choice else ""
                yield f"keeps_traits!({name}{parameters});\n"


def replace(path: Path, old: str, new: str) -> None:
    text = path.read_text()
    if old not in text:
        sys.exit(f"{path} does not contain: {old}")
    path.write_text(text.replace(old, new, 1))


def main(package: Path) -> None:
    library, manifest = package / "library", package / "Cargo.toml"
    features, today = public_features(manifest), public_features(Path("Cargo.toml"))
    for name, enabled in features.items():
        if name not in today:
            sys.exit(f"the feature `{name}` is gone")
        if lost := enabled - today[name]:
            sys.exit(f"the feature `{name}` no longer turns on: {', '.join(sorted(lost))}")

    wanted = f"features = {json.dumps(list(features))}"
    replace(library / "Cargo.toml", 'name = "tonic-reauth"', 'name = "released"')
    replace(manifest, 'name = "tonic-reauth"', 'name = "old-programs"')
    working_tree = f"path = {json.dumps(str(Path.cwd()))}"
    if (tests := package / "tests/Cargo.toml").exists():
        replace(tests, 'tonic-reauth = { path = ".."', f"tonic-reauth = {{ {working_tree}")
    replace(manifest, "[workspace]\n", '[workspace]\nexclude = ["library"]\n')
    replace(
        manifest,
        'tonic-reauth = { path = ".", features = ["testing"] }',
        f"tonic-reauth = {{ {working_tree}, {wanted} }}\n"
        f'released = {{ path = "library", {wanted} }}',
    )
    shutil.copy("Cargo.lock", package)

    examples, checks = list(doc_examples(library)), list(trait_checks(library))
    if not examples or not checks:
        sys.exit("found no examples in the docs, or no public types")
    print(f"{len(features)} features, {len(examples)} doc examples, {len(checks)} concrete types")
    source = package / "src"
    shutil.rmtree(source)
    source.mkdir()
    (source / "docs.rs").write_text("".join(examples))
    (source / "traits.rs").write_text(Path("tests/release/traits.rs").read_text() + "".join(checks))
    # Only a test build has the dev-dependencies.
    (source / "lib.rs").write_text("#![allow(warnings)]\n#![cfg(test)]\nmod docs;\nmod traits;\n")


if __name__ == "__main__":
    main(Path(sys.argv[1]))
