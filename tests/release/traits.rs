//! Fails to compile if a type lacks a trait that it had in a release, which is the crate
//! `released` here. `old_programs.py` appends a call of `keeps_traits!` for each public type.

use std::cell::Cell;
use std::marker::{PhantomData, PhantomPinned};
use std::rc::Rc;
use std::task::{Context, Poll};

/// Stands in for a type parameter, with the auto traits of `T`. Some parameters must be services.
#[derive(Clone, Debug, Default, PartialEq)]
struct Parameter<T>(T);

type Plain = Parameter<()>;
type NotSync = Parameter<Cell<()>>;
type NotSend = Parameter<Rc<()>>;
type Pinned = Parameter<PhantomPinned>;

impl<T, R> tower::Service<R> for Parameter<T> {
    type Response = ();
    type Error = ();
    type Future = std::future::Ready<Result<(), ()>>;

    fn poll_ready(&mut self, _: &mut Context<'_>) -> Poll<Result<(), ()>> {
        Poll::Ready(Ok(()))
    }

    fn call(&mut self, _: R) -> Self::Future {
        std::future::ready(Ok(()))
    }
}

/// The compiler takes this constant only when the bound of the inherent one below does not hold.
trait Lacks {
    const HAS: bool = false;
}

impl<T> Lacks for T {}

macro_rules! keeps_traits {
    ($($name:tt)*) => {
        keeps_each!(released::$($name)*, tonic_reauth::$($name)*:
            Send, Sync, Unpin, std::panic::UnwindSafe, std::panic::RefUnwindSafe,
            Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, std::hash::Hash,
            std::fmt::Debug, std::fmt::Display, std::error::Error);
    };
}

macro_rules! keeps_each {
    ($old:ty, $new:ty: $($bound:path),*) => {$(
        const _: () = {
            struct Probe<T>(PhantomData<T>);
            impl<T: $bound> Probe<T> {
                const HAS: bool = true;
            }
            assert!(
                Probe::<$new>::HAS || !Probe::<$old>::HAS,
                concat!(stringify!($new), " is no longer ", stringify!($bound)),
            );
        };
    )*};
}
