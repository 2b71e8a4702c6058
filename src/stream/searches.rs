//! The search for a token in place of a rejected one, for each layer that a stream's calls go through.

use crate::recovery::Rejection;
use crate::retry::{Retry, Stop};
use crate::stream_scope::{Planned, Sent};
use crate::token::{Token, TokenRefreshReason};

/// The recoveries under way, each with the attempt that it has decided on. A layer keeps to that while another
/// layer's token is rejected. If it went back to its first choice, the two could undo each other for ever.
#[derive(Default)]
pub(super) struct Searches(Vec<(Retry, Planned)>);

impl Searches {
    /// Goes on with the recovery of the layer that sent `rejected`, or else starts one. That has the stream's
    /// `max_retries`, since the layer's is for calls, and does not go back to a token that the stream is `leaving`.
    pub(super) async fn after(
        mut self,
        rejected: &Sent,
        how: Rejection,
        max_retries: Option<u32>,
        leaving: Option<Token>,
    ) -> Result<Self, Stop> {
        let under_way = self.0.extract_if(.., |(_, own)| own.layer == rejected.layer).next();
        let mut retry = under_way.map(|(retry, _)| retry).unwrap_or_else(|| {
            let mut route = rejected.route.clone();
            route.limits.max_retries = max_retries;
            Retry::new(route, None).leaving(leaving)
        });
        let reason = TokenRefreshReason::StreamUnauthenticated;
        let attempt = retry.after_rejection(&rejected.attempt, reason, how).await?;
        self.0.push((retry, Planned { layer: rejected.layer, attempt }));
        Ok(self)
    }

    pub(super) fn planned(&self) -> Vec<Planned> {
        self.0.iter().map(|(_, own)| own.clone()).collect()
    }
}
