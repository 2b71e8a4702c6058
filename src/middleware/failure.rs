//! Tells from reqwest's error how far a request got.

use std::error::Error as StdError;
use std::io::ErrorKind::{BrokenPipe, ConnectionAborted, ConnectionReset, NotConnected};
use std::iter::successors;
use std::{fmt, io};

use reqwest::{ClientBuilder, Url};
use reqwest_middleware::Error;
use tower::util::MapErrLayer;

use super::origins::Origins;
use crate::token::BoxError;

/// A failure to connect, by a client that follows no redirect from these `origins`. With any other client, it
/// may have come after a redirect, when the request had been carried out.
#[derive(Debug)]
struct NoConnection {
    origins: Origins,
    cause: BoxError,
}

impl fmt::Display for NoConnection {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("no connection")
    }
}

impl StdError for NoConnection {
    fn source(&self) -> Option<&(dyn StdError + 'static)> {
        Some(&*self.cause)
    }
}

/// Lets [`is_unsent`] know the errors of `client`, which follows no redirect from `origins`.
pub(super) fn mark_unsent(client: ClientBuilder, origins: Origins) -> ClientBuilder {
    client.connector_layer(MapErrLayer::new(move |cause| -> BoxError {
        Box::new(NoConnection { origins, cause })
    }))
}

/// Whether a request to `url` has reached no server.
pub(super) fn is_unsent(error: &Error, url: &Url) -> bool {
    let mut marks = causes(error).filter_map(|cause| cause.downcast_ref::<NoConnection>());
    matches!(error, Error::Reqwest(_)) && marks.any(|mark| mark.origins.contains(url))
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

/// For a request that was [cut off](is_cut_off) and is not sent again. `downcast_ref` still finds `error`.
pub(super) fn explain_cut(error: Error) -> Error {
    const WHY: &str = "the server closed the connection during the upload, perhaps because it rejected the \
        token; it may have acted on the request, so that was not sent again";
    match error {
        Error::Reqwest(error) => explain_cut(Error::middleware(error)),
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
