//! The far end of the pipe, which takes the `Channel`'s calls.

use super::executor::Executor;
use super::forward::forward;
use super::pipe;
use crate::layer::service::AuthService;
use crate::layer::transport::Transport;
use crate::provider::CurrentTokenProvider;

/// The most that HTTP/2 allows, so that only a stream's own window ever holds it up.
pub(super) const CONNECTION_WINDOW: u32 = (1 << 31) - 1;

/// Far beyond what servers take, so that the limits of the real connection decide.
pub(super) const MAX_METADATA: u32 = 16 << 20;

pub(super) async fn serve<S: Transport, P: CurrentTokenProvider>(
    pipe: pipe::End,
    service: AuthService<S, P>,
    executor: Executor,
) {
    // The limits on resets defend against a hostile peer. Here they would punish cancelled calls.
    let handshake = h2::server::Builder::new()
        .initial_connection_window_size(CONNECTION_WINDOW)
        .max_header_list_size(MAX_METADATA)
        .max_pending_accept_reset_streams(usize::MAX)
        .max_local_error_reset_streams(None)
        .handshake(pipe);
    let served = async move {
        let mut connection = handshake.await?;
        while let Some((request, respond)) = connection.accept().await.transpose()? {
            executor.spawn(forward(service.clone(), request, respond));
        }
        Ok::<_, h2::Error>(())
    };
    if let Err(error) = served.await {
        tracing::debug!(%error, "the bridge's connection ended");
    }
}
