//! Generates etcd's client for the tests that include the etcd example.

fn main() -> Result<(), Box<dyn std::error::Error>> {
    println!("cargo::rerun-if-changed=../proto/etcd.proto");
    tonic_prost_build::configure()
        .build_transport(false)
        .compile_fds(protox::compile(["etcd.proto"], ["../proto"])?)?;
    Ok(())
}
