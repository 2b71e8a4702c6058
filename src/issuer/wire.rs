//! What the issuer's gRPC service and its client agree on.

/// The start of the paths of the issuer's gRPC methods, for a layer's `exempt`.
pub const GRPC_PATH: &str = "/tonic_reauth.issuer.v1.Issuer/";

/// The metadata key that marks a status as the issuer's own refusal.
pub(super) const REFUSAL: &str = "issuer-refusal";

/// Generated from `proto/issuer.proto`. Its `Debug` would show secrets, so it stays private.
#[allow(unreachable_pub, dead_code)]
pub(super) mod proto {
    tonic::include_proto!("tonic_reauth.issuer.v1");
}
