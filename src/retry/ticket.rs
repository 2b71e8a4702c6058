//! Carries a call's own provider across the bridge, whose pipe takes only what HTTP/2 does.
//!
//! The call has a random number in its metadata, and a [`Ticket`] in its extensions. When hyper writes the
//! call into the pipe, it drops the extensions, and that happens on the bridge's task. There, and nowhere else,
//! a dropped ticket is left at the desk, where the far end finds it by its number. So the number works once,
//! and only while its own call is in the pipe. Nobody outside the process ever sees it.

use std::cell::RefCell;
use std::collections::VecDeque;
use std::sync::Arc;

use http::HeaderMap;
use tonic::metadata::{MetadataMap, MetadataValue};

use super::account::Account;

pub(super) const HEADER: &str = "tonic-reauth-ticket";

tokio::task_local! {
    static DESK: RefCell<VecDeque<(u128, Arc<Account>)>>;
}

#[derive(Clone)]
pub(super) struct Ticket {
    number: u128,
    account: Arc<Account>,
}

impl Ticket {
    /// Writes its number into `metadata`. If the system has no random numbers, the bridge refuses the call.
    pub(super) fn issue(account: Arc<Account>, metadata: &mut MetadataMap) -> Option<Self> {
        let mut random = [0; 16];
        let number = getrandom::fill(&mut random).ok().map(|()| u128::from_ne_bytes(random));
        let text = number.and_then(|number| number.to_string().parse().ok());
        let mut text = text.unwrap_or(MetadataValue::from_static("none"));
        text.set_sensitive(true);
        metadata.insert(HEADER, text);
        Some(Self { number: number?, account })
    }
}

impl Drop for Ticket {
    fn drop(&mut self) {
        let _ =
            DESK.try_with(|desk| desk.borrow_mut().push_back((self.number, self.account.clone())));
    }
}

/// Gives the task of a bridge its desk.
pub(crate) fn with_desk<F: Future>(bridge: F) -> impl Future<Output = F::Output> {
    DESK.scope(RefCell::default(), bridge)
}

/// Drops the tickets of calls that were cancelled on their way, if `is_idle` says that no call is in the pipe.
pub(crate) fn clear_desk(is_idle: impl FnOnce() -> bool) {
    drop(DESK.try_with(|desk| (!desk.borrow().is_empty() && is_idle()).then(|| desk.take())));
}

/// Finds the provider of a call that has come out of the pipe.
pub(super) fn redeem(headers: &HeaderMap) -> Option<Arc<Account>> {
    let number: u128 = headers.get(HEADER)?.to_str().ok()?.parse().ok()?;
    let found = DESK.try_with(|desk| {
        let mut desk = desk.borrow_mut();
        let place = desk.iter().position(|(own, _)| *own == number)?;
        desk.remove(place).map(|(_, account)| account)
    });
    found.ok().flatten()
}
