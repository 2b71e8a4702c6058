//! Generates code from `proto/` for the features that need it, and prepares the manual for rustdoc.
//! `protox` stands in for `protoc`.

use std::error::Error;
use std::path::PathBuf;
use std::{env, fs};

fn main() -> Result<(), Box<dyn Error>> {
    println!("cargo::rerun-if-changed=proto");
    #[cfg(feature = "testing")]
    tonic_prost_build::configure()
        .build_transport(false)
        .compile_fds(protox::compile(["testing.proto", "etcd.proto"], ["proto"])?)?;
    #[cfg(feature = "issuer-client")]
    tonic_prost_build::configure()
        .build_transport(false)
        .build_server(cfg!(feature = "_database"))
        .compile_fds(protox::compile(["issuer.proto"], ["proto"])?)?;
    // Only rustdoc needs the manual, so a copy of the crate that lacks it still builds.
    if fs::exists("docs")? && fs::exists("README.md")? { write_manual() } else { Ok(()) }
}

/// Writes the manual's pages and three sections of the README, for `src/manual.rs` and `src/lib.rs`.
fn write_manual() -> Result<(), Box<dyn Error>> {
    println!("cargo::rerun-if-changed=docs\ncargo::rerun-if-changed=README.md");
    let out = PathBuf::from(env::var("OUT_DIR")?).join("manual");
    // An old file would hide that its page or section is gone.
    if fs::exists(&out)? {
        fs::remove_dir_all(&out)?;
    }
    fs::create_dir_all(out.join("docs"))?;
    for entry in fs::read_dir("docs")? {
        let entry = entry?;
        let name = entry.file_name();
        if let Some(module) = name.to_str().and_then(|name| module_of(name.strip_suffix(".md")?)) {
            let page = link_to_modules(&fs::read_to_string(entry.path())?);
            fs::write(out.join(format!("docs/{module}.md")), page)?;
        }
    }
    let readme = link_to_modules(&fs::read_to_string("README.md")?);
    for title in ["Common tasks", "Features", "Manual"] {
        if let Some(section) = readme.split("\n## ").find_map(|own| own.strip_prefix(title)) {
            fs::write(out.join(format!("{title}.md")), section)?;
        }
    }
    Ok(())
}

/// Turns each link to a page, such as `](docs/hand-over.md#gaps)`, into one to the page's module.
fn link_to_modules(text: &str) -> String {
    let link = |target: &str| {
        let (page, rest) = target.trim_start_matches("docs/").split_once(".md")?;
        Some(format!("crate::manual::{}{rest}", module_of(page)?))
    };
    let parts = text.split("](").map(|part| link(part).unwrap_or(part.to_owned()));
    parts.collect::<Vec<_>>().join("](")
}

fn module_of(page: &str) -> Option<String> {
    let is_page = page.chars().all(|own| matches!(own, 'a'..='z' | '0'..='9' | '-'));
    is_page.then(|| page.replace('-', "_"))
}
