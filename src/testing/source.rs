use super::MockAuth;
use crate::source::{TokenRequest, TokenSource};
use crate::token::{CachedTokens, SourceError};

/// The token source of a [`MockAuth`]. A login always works, and a refresh token works once.
#[derive(Clone, Debug)]
pub struct MockSource(MockAuth);

impl MockAuth {
    /// A source of tokens that the gate accepts.
    pub fn source(&self) -> MockSource {
        MockSource(self.clone())
    }
}

impl TokenSource for MockSource {
    async fn fetch(&self, request: TokenRequest) -> Result<CachedTokens, SourceError> {
        let delay = {
            let mut state = self.0.state.lock();
            state.refreshes.push(request.context());
            state.source_delay
        };
        if !delay.is_zero() {
            tokio::time::sleep(delay).await;
        }
        let mut state = self.0.state.lock();
        if let Some(error) = state.take_failure() {
            return Err(error);
        }
        if request.refresh_token().is_some_and(|token| !state.spend(token)) {
            return Err(SourceError::rejected("the refresh token is spent or revoked"));
        }
        Ok(state.issue())
    }

    async fn revoke(&self, request: TokenRequest) -> Result<(), SourceError> {
        let mut state = self.0.state.lock();
        state.spend(request.refresh_token().unwrap_or_default());
        state.end(request.previous_token().unwrap_or_default());
        self.0.ended.send_replace(());
        Ok(())
    }
}
