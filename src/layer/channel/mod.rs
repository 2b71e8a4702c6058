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
    /// socket. One task serves the pipe. It ends once the last clone of the channel is dropped and
    /// the last call is over.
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
    /// Only what HTTP/2 carries can cross the pipe. So the layer sees neither the caller's
    /// task-locals nor request extensions such as [`NoReplay`](crate::NoReplay), and a status
    /// reaches the caller without its `source()`. A provider crosses only if it was
    /// [attached](crate::CallProvider::attach). If the token source logs in over this channel,
    /// [`exempt`](crate::AuthLayer::exempt) its login method.
    ///
    /// If a library accepts any service, give it the `AuthService` itself, which is faster.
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
