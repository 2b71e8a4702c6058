#[path = "../recipes.rs"]
mod recipes;

fn main() -> Result<(), Box<dyn std::error::Error>> {
    recipes::copy("../../../docs/versions.md")?;
    println!("cargo::rerun-if-changed=../../../proto/testing.proto");
    Ok(tonic_build::configure()
        .compile_fds(protox::compile(["testing.proto"], ["../../../proto"])?)?)
}
