//! Tells a manager when it is called from inside its own refresh, for which it must not wait.

use std::future::Future;
use std::sync::atomic::{AtomicUsize, Ordering};

tokio::task_local! {
    static SCOPE: Scope;
}

/// Tells one manager from the others in the process.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) struct ManagerId(usize);

impl ManagerId {
    pub(super) fn unique() -> Self {
        static NEXT: AtomicUsize = AtomicUsize::new(0);
        Self(NEXT.fetch_add(1, Ordering::Relaxed))
    }
}

/// Who is calling.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Caller {
    /// The source. Its calls carry no token: etcd refuses a login that has an expired one attached.
    Source,
    /// The store or a hook. Their calls carry the current token, if there is one.
    Helper,
}

/// The managers that wait for the running task, innermost last. There are several when one
/// manager's source uses a channel that another manager authenticates.
#[derive(Clone, Default)]
pub(super) struct Scope(Vec<(ManagerId, Caller)>);

impl Scope {
    pub(super) fn current() -> Self {
        SCOPE.try_with(Self::clone).unwrap_or_default()
    }

    pub(super) fn enter<F: Future>(
        mut self,
        manager: ManagerId,
        caller: Caller,
        work: F,
    ) -> impl Future<Output = F::Output> + use<F> {
        self.0.push((manager, caller));
        SCOPE.scope(self, work)
    }

    /// Runs `work` as if no manager were waiting.
    #[cfg(test)]
    pub(super) fn hide(work: &mut dyn FnMut()) {
        SCOPE.sync_scope(Self::default(), work);
    }

    #[inline]
    pub(super) fn caller(manager: ManagerId) -> Option<Caller> {
        let find = |scope: &Self| scope.0.iter().rfind(|entry| entry.0 == manager).copied();
        SCOPE.try_with(find).ok()?.map(|(_, caller)| caller)
    }
}
