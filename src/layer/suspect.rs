//! A call that may have made the server close the connection, as proxies do at metadata that is too large.

use tonic::Status;

use super::transport::{Unsent, causes};

/// No server is known to allow less metadata than this.
const ALWAYS_FITS: usize = 4096;
/// Above this, nginx by default closes the connection, and its GOAWAY does not reach the call that caused it.
const OFTEN_FITS: usize = 8192;

pub(super) struct Suspect {
    /// The error in the server's GOAWAY, if the call got that.
    reason: Option<h2::Reason>,
    metadata: usize,
}

impl Suspect {
    /// For a call with so many bytes of `metadata`, whose `failure` came before any response.
    pub(super) fn of(failure: &Status, unsent: Option<Unsent>, metadata: usize) -> Option<Self> {
        let reason = match unsent {
            Some(Unsent::Blamed) => {
                causes(failure).find_map(|error| error.downcast_ref::<h2::Error>()?.reason())
            }
            None if metadata > OFTEN_FITS && causes(failure).any(is_io) => None,
            _ => return None,
        };
        Some(Self { reason, metadata })
    }

    pub(super) fn is_large(&self) -> bool {
        self.metadata > ALWAYS_FITS
    }

    /// It has no source, so no outer layer sends the call again.
    pub(super) fn status(&self) -> Status {
        const CLOSED: &str = "the server closed the connection";
        Status::unavailable(self.reason.map_or(CLOSED.to_owned(), |reason| {
            format!("{CLOSED} with the HTTP/2 error {reason:?} and did not process the call")
        }))
    }

    /// The status for a call to which that has happened twice.
    pub(super) fn verdict(&self) -> Status {
        let (status, bytes) = (self.status(), self.metadata);
        if !self.is_large() {
            return status;
        }
        let closed = status.message();
        let why = format!("{closed}, twice; its metadata of {bytes} bytes is probably too large");
        Status::resource_exhausted(why)
    }
}

fn is_io(error: &(dyn std::error::Error + 'static)) -> bool {
    error.is::<std::io::Error>()
}
