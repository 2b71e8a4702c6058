//! An [`AuthService`] in the types that client libraries ask for.
//!
//! tonic makes a `Channel` only from a connection, so the bridge gives it one: an HTTP/2 connection over a
//! [`pipe`] in memory. At the far end, [`server`] waits until a [`request`] shows its shape, [`forward`]
//! hands it to the layer, and [`response`] sends the answer back. One [`executor`] runs both ends.

mod executor;
mod forward;
mod pipe;
mod request;
mod response;
mod server;

use std::convert::Infallible;
use std::future::ready;

use http::{Request, Response};
use hyper_util::rt::TokioIo;
use tonic::body::Body;
use tonic::transport::{Channel, Endpoint};
use tower::util::BoxCloneSyncService;
use tower::{ServiceExt as _, service_fn};

use self::executor::Executor;
use super::service::AuthService;
use super::transport::Transport;
use crate::provider::CurrentTokenProvider;
use crate::token::BoxError;

/// How much of a response waits in the bridge for a caller who does not read. All streams share
/// HTTP/2's largest window, so the smaller this is, the more of them can wait.
const RESPONSE_WINDOW: u32 = 16 * 1024;

impl<S: Transport, P: CurrentTokenProvider> AuthService<S, P> {
    /// Turns this service into a real [`Channel`], for a library that accepts no other type.
    ///
    /// The channel sends its calls to the layer over HTTP/2, through a pipe in memory and not a
    /// socket. The token never enters the pipe. One task serves the pipe, on the current Tokio runtime
    /// or, if there is none, on that of the first call. The task ends once the last clone of the channel
    /// is dropped and the last call is over.
    ///
    /// ```
    /// use tonic::transport::{Channel, Endpoint};
    /// use tonic_reauth::{AuthLayer, BoxError, TokenManager};
    ///
    /// fn channel(tokens: TokenManager) -> Result<Channel, BoxError> {
    ///     let endpoint = Endpoint::new("http://localhost:4317")?;
    ///     Ok(AuthLayer::new(tokens).connect_lazy(endpoint)?.into_channel())
    /// }
    /// ```
    ///
    /// If a library accepts any service, give it the `AuthService` itself, which is faster.
    ///
    /// # What cannot cross the pipe
    ///
    /// - The layer sees no request extensions, such as [`NoReplay`](crate::NoReplay), and the caller
    ///   sees no response extensions. A provider crosses only if it was
    ///   [attached](crate::CallProvider::attach).
    /// - A status keeps its code, message, details and metadata, but loses its `source()`. After a
    ///   logout or a repeated rejection it gains the entry `tonic-reauth-error`, which a reconnecting
    ///   stream reads.
    /// - A failure of the transport names its causes in the message. If tonic would call it `UNKNOWN`
    ///   or `INTERNAL`, it becomes `UNAVAILABLE`, though the server may have acted on the call.
    /// - The layer sees neither the caller's task-locals nor its tracing span. So if the token source
    ///   logs in over this channel, [`exempt`](crate::AuthLayer::exempt) its login method. Otherwise
    ///   that call waits for itself: the layer logs a warning after 5 seconds, and the refresh fails at
    ///   the manager's `refresh_timeout`. For the same reason, give a store or a hook the
    ///   `AuthService`, not this channel.
    /// - A reconnecting stream must be [given its
    ///   provider](crate::stream::ReconnectingStream::provider). If its closure sends a stream of
    ///   requests, it cannot cancel that.
    /// - As with any `Channel`, a client's `with_origin` has no effect. Set the origin on the real
    ///   `Endpoint`.
    ///
    /// # Limits
    ///
    /// - Of a stream that nobody reads, the pipe holds 16 KiB and two frames. Of an upload that the
    ///   server does not read, it holds 64 KiB and two chunks.
    /// - The number of calls has no set limit. The pipe's window has room for 32,000 blocked uploads or
    ///   131,000 unread streams, and the `h2` crate closes a connection that holds about 4 million tiny
    ///   unread frames.
    /// - A request's first message is read whole before the layer sees the call, so a large one is in
    ///   memory twice for a moment.
    /// - Metadata can take 16 MiB in each direction. The real connection's limit applies too.
    /// - A call's timeout is shortened by a tenth, and by at most 20 ms, so that the layer's status can
    ///   say what the call was waiting for. If the caller's own timer still fires first, the status is
    ///   tonic's `CANCELLED`.
    ///
    /// The real connection has flow control of its own. By hyper's defaults, three unread streams can
    /// fill its window and hold up every other call. If you leave streams unread, raise the
    /// `Endpoint`'s `initial_connection_window_size`, or lower its `initial_stream_window_size`.
    ///
    /// A stream also counts as unread here if its caller drops the replies and keeps sending, though a
    /// plain `Channel` would discard them. Read such replies to their end. If a library drops them,
    /// set `initial_connection_window_size` above 2 MiB, a stream's default window, times the number of
    /// such calls.
    #[must_use]
    pub fn into_channel(self) -> Channel {
        Executor::start(|executor| {
            let endpoint = Endpoint::from_static("http://bridge.invalid")
                .executor(executor.clone())
                .initial_stream_window_size(RESPONSE_WINDOW)
                .initial_connection_window_size(server::CONNECTION_WINDOW)
                .http2_max_header_list_size(server::MAX_METADATA);
            without_reset_limit(endpoint).connect_with_connector_lazy(service_fn(move |_| {
                let (near, far) = pipe::pair();
                executor.spawn(server::serve(far, self.clone(), executor.clone()));
                ready(Ok::<_, Infallible>(TokioIo::new(near)))
            }))
        })
    }

    /// Boxes this service, for a library that asks for a boxed service with tonic's `Body` and a
    /// boxed error.
    ///
    /// For example, `etcd-client` with its feature `raw-channel` takes it as
    /// `Channel::Custom(service.into_boxed())`. The boxed error holds a [`tonic::Status`]. Unlike
    /// [`into_channel`](Self::into_channel), this keeps request extensions, error sources and
    /// task-locals.
    #[must_use]
    pub fn into_boxed(self) -> BoxCloneSyncService<Request<Body>, Response<Body>, BoxError>
    where
        S: Sync,
    {
        let service = self.map_response(|response| response.map(Body::new));
        BoxCloneSyncService::new(service.map_err(BoxError::from))
    }
}

/// h2 closes a connection after 1,024 frames for calls that were cancelled, as a defence against a hostile
/// peer. Older releases of tonic cannot lift that limit, and there the trait's method stands in.
fn without_reset_limit(endpoint: Endpoint) -> Endpoint {
    #[allow(dead_code)]
    trait Absent: Sized {
        fn http2_max_local_error_reset_streams(self, _: Option<usize>) -> Self {
            self
        }
    }
    impl Absent for Endpoint {}

    endpoint.http2_max_local_error_reset_streams(None)
}
