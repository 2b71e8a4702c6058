//! Copies the Rust of each section of the manual's page to a file, so that the tests run those very lines.

use std::error::Error;
use std::path::PathBuf;
use std::{env, fs};

const PAGE: &str = "../../docs/libraries.md";

fn main() -> Result<(), Box<dyn Error>> {
    println!("cargo::rerun-if-changed={PAGE}");
    let out = PathBuf::from(env::var("OUT_DIR")?);
    for section in fs::read_to_string(PAGE)?.split("\n## ").skip(1) {
        let title = section.lines().next().unwrap_or_default();
        let code: String =
            section.split("```").filter_map(|block| block.strip_prefix("rust")).collect();
        if !code.is_empty() {
            fs::write(out.join(format!("{title}.rs")), code)?;
        }
    }
    Ok(())
}
