//! Generates code from `proto/` for the features that need it. `protox` stands in for `protoc`.

fn main() -> Result<(), Box<dyn std::error::Error>> {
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
    Ok(())
}
