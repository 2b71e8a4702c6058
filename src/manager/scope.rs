//! Tells a manager when it is called from inside its own refresh, for which it must not wait.

use std::future::Future;

use super::shared::Shared;

tokio::task_local! {
    static SCOPE: Scope;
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
pub(super) struct Scope(Vec<(usize, Caller)>);

impl Scope {
    pub(super) fn current() -> Self {
        SCOPE.try_with(Self::clone).unwrap_or_default()
    }

    pub(super) fn enter<F: Future>(
        mut self,
        manager: &Shared,
        caller: Caller,
        work: F,
    ) -> impl Future<Output = F::Output> + use<F> {
        self.0.push((id(manager), caller));
        SCOPE.scope(self, work)
    }

    /// Runs `work` as if no manager were waiting.
    #[cfg(test)]
    pub(super) fn hide(work: &mut dyn FnMut()) {
        SCOPE.sync_scope(Self::default(), work);
    }

    #[inline]
    pub(super) fn caller(manager: &Shared) -> Option<Caller> {
        let find = |scope: &Self| scope.0.iter().rfind(|entry| entry.0 == id(manager)).copied();
        SCOPE.try_with(find).ok()?.map(|(_, caller)| caller)
    }
}

#[inline]
fn id(manager: &Shared) -> usize {
    std::ptr::from_ref(manager).addr()
}
