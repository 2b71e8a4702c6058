//! Generates etcd's client for the tests that include the etcd example, and copies a recipe of the manual.

#[path = "libraries/recipes.rs"]
mod recipes;

fn main() -> Result<(), Box<dyn std::error::Error>> {
    println!("cargo::rerun-if-changed=../proto/etcd.proto");
    tonic_prost_build::configure()
        .build_transport(false)
        .compile_fds(protox::compile(["etcd.proto"], ["../proto"])?)?;
    recipes::copy("../docs/tenants.md")
}
