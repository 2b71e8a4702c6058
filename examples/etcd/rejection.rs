//! How etcd says that a token is no longer good. The words depend on its version and on the service.

use tonic::Code;

/// Whether a call that failed with this status needs a new token.
pub(crate) fn of_call(code: Code, message: &str) -> bool {
    const STALE: [&str; 3] = [
        // Lock and Election send this with `UNKNOWN`.
        "etcdserver: invalid auth token",
        // After any change to users or roles: 3.4.23 with `INVALID_ARGUMENT`, 3.5.1 with `UNKNOWN`.
        "etcdserver: revision of auth store is old",
        "auth: revision in header is old",
    ];
    code == Code::Unauthenticated || STALE.iter().any(|words| message.ends_with(words))
}

/// Whether a watch that etcd cancelled for this reason needs a new token.
///
/// etcd 3.5.1 says `PermissionDenied` both for an expired token and for a forbidden key. So a watch
/// on a forbidden key is tried with a few new tokens too, and then the stream ends with etcd's reason.
pub(crate) fn of_watch(cancel_reason: &str) -> bool {
    ["Unauthenticated", "PermissionDenied"].iter().any(|code| cancel_reason.contains(code))
        || of_call(Code::Unknown, cancel_reason)
}
