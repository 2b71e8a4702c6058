//! Tells from reqwest's error how far a request got.

use std::error::Error as StdError;
use std::io;
use std::io::ErrorKind::{BrokenPipe, ConnectionAborted, ConnectionReset, NotConnected};
use std::iter::successors;

use reqwest_middleware::Error;

use crate::layer::Unsent;

/// Whether the request, or the last of its redirects, has reached no server.
pub(super) fn is_unsent(error: &Error) -> bool {
    let is_refused = || causes(error).find_map(Unsent::shown_by) == Some(Unsent::Refused);
    !error.is_middleware() && (error.is_connect() || is_refused())
}

/// Whether the server has closed the connection on data that it had not read. Its answer is then often lost.
pub(super) fn is_cut_off(error: &Error) -> bool {
    // What follows such an error is the failure of the caller's own body.
    let is_users =
        |cause: &(dyn StdError + 'static)| cause.downcast_ref().is_some_and(hyper::Error::is_user);
    let mut kinds = causes(error)
        .take_while(|&cause| !is_users(cause))
        .filter_map(|cause| cause.downcast_ref().map(io::Error::kind));
    !error.is_connect()
        && kinds.any(|kind| {
            matches!(kind, BrokenPipe | ConnectionAborted | ConnectionReset | NotConnected)
        })
}

/// For a request that was [cut off](is_cut_off) and is not sent again. `downcast_ref` still finds `error`. It
/// loses its URL, which may hold a secret that the caller could no longer take off.
pub(super) fn explain_cut(error: Error) -> Error {
    const WHY: &str = "the server closed the connection during the upload, perhaps because it rejected the \
        token; it may have acted on the request, so that was not sent again";
    match error {
        Error::Reqwest(error) => explain_cut(Error::middleware(error.without_url())),
        Error::Middleware(error) => Error::Middleware(error.context(WHY)),
    }
}

fn causes(error: &Error) -> impl Iterator<Item = &(dyn StdError + 'static)> {
    let first: &(dyn StdError + 'static) = match error {
        Error::Reqwest(error) => error,
        Error::Middleware(error) => error.as_ref(),
    };
    successors(Some(first), |&cause| cause.source())
}
