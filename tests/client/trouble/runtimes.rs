//! A blocking wrapper, whose runtime stands still between its calls, shares a manager with another runtime.

use std::sync::{Arc, Mutex};

use tokio::runtime::{Builder, Runtime};
use tokio::time::{sleep, timeout};
use tonic_reauth::{CachedTokens, TokenManager, TokenManagerBuilder, TokenRequest, source_fn};

use super::local::ms;
use crate::common::promptly;

fn runtime() -> Runtime {
    Builder::new_current_thread().enable_all().build().unwrap()
}

/// The first token lasts a second. Each request takes 100 ms, and is noted with its refresh token.
fn rotating() -> (TokenManagerBuilder, Arc<Mutex<Vec<String>>>) {
    let spent = Arc::new(Mutex::new(Vec::new()));
    let noted = spent.clone();
    let source = source_fn(move |request: TokenRequest| {
        let mut spent = noted.lock().unwrap();
        spent.push(request.refresh_token().unwrap_or("-").to_owned());
        let count = spent.len();
        async move {
            sleep(ms(100)).await;
            Ok(CachedTokens::new(format!("id-{count}"))
                .with_refresh_token(format!("refresh-{count}"))
                .with_lifetime(ms(if count == 1 { 1000 } else { 3_600_000 })))
        }
    });
    (TokenManager::builder(source), spent)
}

#[test]
fn a_refresh_that_nobody_waits_for_ends_though_its_runtime_stands_still() {
    for (early, polled) in [(true, false), (true, true), (false, false), (false, true)] {
        let ((builder, spent), wrapper) = (rotating(), runtime());
        let tokens = builder.build();
        wrapper.block_on(tokens.get()).unwrap();
        std::thread::sleep(ms(600));
        wrapper.block_on(async {
            if early {
                drop(tokens.get().await)
            } else {
                tokens.refresh()
            }
            if polled {
                sleep(ms(20)).await;
            }
        });
        std::thread::sleep(ms(500));
        assert_eq!(runtime().block_on(promptly(tokens.get())).unwrap().expose(), "id-2");
        wrapper.block_on(async { sleep(ms(150)).await });
        assert_eq!(*spent.lock().unwrap(), ["-", "refresh-1"], "{early} {polled}");
    }
}

#[test]
fn a_refresh_whose_caller_gave_up_is_carried_on_by_the_next() {
    let ((builder, spent), wrapper) = (rotating(), runtime());
    let tokens = builder.build();
    wrapper.block_on(async { futures_util::FutureExt::now_or_never(tokens.get()) });
    assert_eq!(runtime().block_on(promptly(tokens.get())).unwrap().expose(), "id-1");
    assert_eq!(*spent.lock().unwrap(), ["-"]);
}

#[test]
fn one_that_waits_for_the_idle_runtimes_timer_ends_by_the_refresh_timeout() {
    let ((builder, _), wrapper, other) = (rotating(), runtime(), runtime());
    let tokens = builder.refresh_timeout(ms(700)).build();
    assert!(wrapper.block_on(async { timeout(ms(20), tokens.get()).await }).is_err());
    let error = other.block_on(promptly(tokens.get())).unwrap_err();
    assert_eq!(error.to_string(), "token source unavailable: no answer within 700ms");
    std::thread::sleep(ms(300));
    assert_eq!(other.block_on(promptly(tokens.get())).unwrap().expose(), "id-2");
}

#[test]
fn a_refresh_that_others_wait_for_goes_with_its_runtime() {
    let ((builder, _), wrapper) = (rotating(), runtime());
    let tokens = builder.build();
    assert!(wrapper.block_on(async { timeout(ms(20), tokens.get()).await }).is_err());
    let (result, ()) = runtime().block_on(async {
        tokio::join!(promptly(tokens.get()), async {
            sleep(ms(600)).await;
            wrapper.shutdown_background();
        })
    });
    assert!(result.unwrap_err().to_string().ends_with("no Tokio runtime is running"));
}
