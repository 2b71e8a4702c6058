//! For the build scripts of this workspace.

use std::error::Error;
use std::path::PathBuf;
use std::{env, fs};

/// Copies the Rust of each section of the manual's `page` to a file, so that the tests run those very lines.
pub(crate) fn copy(page: &str) -> Result<(), Box<dyn Error>> {
    println!("cargo::rerun-if-changed={page}");
    let out = PathBuf::from(env::var("OUT_DIR")?);
    for section in fs::read_to_string(page)?.split("\n## ").skip(1) {
        let title = section.lines().next().unwrap_or_default();
        let code: String =
            section.split("```").filter_map(|block| block.strip_prefix("rust")).collect();
        if !code.is_empty() {
            fs::write(out.join(format!("{title}.rs")), code)?;
        }
    }
    Ok(())
}
