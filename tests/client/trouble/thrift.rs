//! Requests that are always refused cost few tokens, and take nothing from other calls.

use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering::SeqCst};

use futures_util::StreamExt as _;
use futures_util::future::join_all;
use tokio::time::{Instant, sleep, timeout};
use tonic::Request;
use tonic_reauth::TokenErrorKind::RejectedAgain;
use tonic_reauth::*;

use super::local::{ms, timed};
use super::scripted::Verdict::*;
use super::scripted::{User, World, call, call_once, feed, kind, send};
use crate::common::Logs;

#[tokio::test(start_paused = true)]
async fn refused_methods_stay_within_the_budget_and_leave_a_refresh_for_one_that_works() {
    for (refusal, methods) in
        [(GreetAndReject, 1), (GreetAndReject, 100), (Reject, 1), (Reject, 100)]
    {
        let (world, _, channel) = World::start(|_| {}).await;
        world.rule(move |method, _| if method == "Good" { Serve } else { refusal });
        let refused = join_all((0..3000).map(async |index: u32| {
            sleep(ms(20) * index).await;
            let method = format!("Bad{}", index % methods);
            if index.is_multiple_of(3) {
                call_once(&channel, &method).await
            } else {
                call(&channel, &method).await
            }
            .unwrap_err();
            call(&channel, "Good").await.unwrap();
        }));
        tokio::join!(refused, async {
            for (after, most) in [(1999, 8), (57_000, 15)] {
                sleep(ms(after)).await;
                let bought = world.state().issued - 1;
                assert!(bought <= most, "{refusal:?} {methods}: {bought}");
            }
            let next = format!("alice-{}", world.state().issued + 1);
            let number = |token: &str| token[6..].parse::<u32>().unwrap();
            world.rule(move |method, token| match method {
                _ if number(token) < number(&next) => Reject,
                "Good" => Serve,
                _ => refusal,
            });
            call(&channel, "Good").await.unwrap();
        });
    }
}

#[tokio::test(start_paused = true)]
async fn refreshes_that_help_are_free() {
    for replayed in [true, false] {
        let (world, _, channel) = World::start(|_| {}).await;
        for next in 2..50 {
            world.rule(
                move |_, token| if token == format!("alice-{next}") { Serve } else { Reject },
            );
            if !replayed {
                call_once(&channel, "Good").await.unwrap_err();
            }
            assert_eq!(timed(async { call(&channel, "Good").await.unwrap() }).await.1, ms(0));
        }
    }
}

#[tokio::test(start_paused = true)]
async fn a_refused_method_does_not_take_the_only_token_that_a_proxy_knows() {
    for (successor_exists, has_worked) in
        [(true, false), (false, false), (true, true), (false, true)]
    {
        let (world, tokens, channel) = World::start(|_| {}).await;
        if has_worked {
            call(&channel, "Bad").await.unwrap();
        }
        world.rule(
            |method, token| if (method, token) == ("Good", "alice-1") { Serve } else { Reject },
        );
        if successor_exists {
            tokens.refresh_and_get().await.unwrap();
            call(&channel, "Good").await.unwrap();
        }
        call(&channel, "Bad").await.unwrap_err();
        for _ in 0..100 {
            call(&channel, "Good").await.unwrap();
            call(&channel, "Bad").await.unwrap_err();
            call_once(&channel, "Good").await.unwrap();
            sleep(ms(1000)).await;
        }
    }
}

#[tokio::test(start_paused = true)]
async fn one_call_asks_a_person_to_log_in_once() {
    for case in ["logged in", "first login", "dead refresh token", "failed prompt", "stream"] {
        let (world, tokens, channel) = World::start(|state| {
            (state.interactive, state.no_refresh_token) = (true, case != "dead refresh token");
        })
        .await;
        world.rule(|_, _| Reject);
        match case {
            "first login" => tokens.logout().await.unwrap(),
            "failed prompt" => world.state().failures = vec![SourceError::transient("closed"); 100],
            _ => {}
        }
        if case == "stream" {
            assert!(timeout(ms(120_000), feed(&channel).next()).await.is_err());
        } else {
            let refuse_each_refresh = async {
                loop {
                    if case == "dead refresh token" {
                        world.state().failures = vec![SourceError::rejected("dead")];
                    }
                    sleep(ms(50)).await;
                }
            };
            let status = tokio::select! { biased; () = refuse_each_refresh => unreachable!(), result = call(&channel, "Good") => result.unwrap_err() };
            let cause =
                if case == "failed prompt" { "closed" } else { "rejected a new token too: no" };
            assert!(status.message().ends_with(cause), "{case}: {status:?}");
        }
        assert_eq!(world.state().logins, 2, "{case}");
    }
}

#[tokio::test(start_paused = true)]
async fn each_error_says_that_new_tokens_were_rejected_too() {
    let (world, _, channel) = World::start(|_| {}).await;
    world.rule(|_, _| Reject);
    call(&channel, "Good").await.unwrap_err();
    for _ in 0..500 {
        for result in [call(&channel, "Good").await, call_once(&channel, "Good").await] {
            let status = result.unwrap_err();
            assert_eq!(
                (kind(&status), status.message()),
                (Some(RejectedAgain), "server rejected a new token too: no")
            );
        }
        sleep(ms(110)).await;
    }
    assert!(world.state().issued <= 16);
}

#[tokio::test(start_paused = true)]
async fn a_stream_whose_tokens_are_all_rejected_warns_and_shows_why() {
    let (logs, (world, _, channel)) = (Logs::capture(), World::start(|_| {}).await);
    world.rule(|_, _| Reject);
    let mut stream = feed(&channel);
    let handle = stream.handle();
    for _ in 0..60 {
        assert!(timeout(ms(1000), stream.next()).await.is_err());
        assert_eq!(kind(&handle.last_error().unwrap()), Some(RejectedAgain));
    }
    assert!(logs.line_with("tokens keep being rejected").unwrap().contains("WARN"));
}

#[tokio::test(start_paused = true)]
async fn a_new_tenants_first_call_is_sent_again_on_a_channel_that_is_in_use() {
    let (world, _, channel) = World::start(|_| {}).await;
    let mut endpoints = [NoConnection, NoConnection, Serve].into_iter();
    world.rule(move |_, _| endpoints.next().unwrap());
    let mut request = Request::new(());
    let tenant = TokenManager::builder(world.clone()).credentials(User("bob")).build();
    request.extensions_mut().insert(CallProvider::new(tenant.clone()));
    send(&channel, "Good", request).await.unwrap();
    assert_eq!(world.take_sent(), ["bob-2"; 3]);

    world.rule(|_, _| NoConnection);
    call(&world.channel(AuthLayer::new(tenant)), "Good").await.unwrap_err();
    assert_eq!(world.take_sent().len(), 1);
}

#[tokio::test(start_paused = true)]
async fn a_source_that_repeats_a_revoked_token_is_still_asked_when_it_has_another() {
    for ready in [3, 10, 30, 100] {
        let (world, start, asked) = (World::default(), Instant::now(), Arc::new(AtomicU32::new(0)));
        let count = asked.clone();
        let source = source_fn(move |_| {
            count.fetch_add(1, SeqCst);
            async move {
                Ok(CachedTokens::new(if start.elapsed().as_secs() < ready { "a" } else { "b" }))
            }
        });
        let channel = world.channel(AuthLayer::new(TokenManager::builder(source).build()));
        call(&channel, "Good").await.unwrap();
        world.rule(|_, token| if token == "a" { Reject } else { Serve });
        while call(&channel, "Good").await.is_err() {
            sleep(ms(100)).await;
        }
        assert!(start.elapsed().as_secs() <= ready + 7, "{ready}: {:?}", start.elapsed());
        assert!(u64::from(asked.load(SeqCst)) <= 16 + ready / 4);
    }
}

/// Says that each token existed already. Its tokens count up to the second field.
struct Adopting(AtomicU32, u32);

impl CurrentTokenProvider for Adopting {
    fn current_token(&self) -> Option<Token> {
        Token::new(self.0.load(SeqCst).min(self.1).to_string()).ok()
    }

    async fn replace_token(
        &self,
        _: Option<&Token>,
        _: TokenRefreshContext,
    ) -> Result<Replacement, TokenError> {
        sleep(ms(100)).await;
        self.0.fetch_add(1, SeqCst);
        Ok(Replacement::adopted(self.current_token().unwrap()))
    }
}

#[tokio::test(start_paused = true)]
async fn a_provider_that_always_has_another_token_causes_no_loop() {
    let world = World::default();
    world.rule(|_, _| Reject);
    let channel = world.channel(AuthLayer::new(Adopting(0.into(), u32::MAX)));
    for (longest, most) in [(5800, 30), (200, 3)] {
        timeout(ms(longest + 1), call(&channel, "Good")).await.unwrap().unwrap_err();
        assert!(world.take_sent().len() <= most);
    }
}

#[tokio::test(start_paused = true)]
async fn a_stream_ends_once_its_provider_has_no_other_token() {
    let world = World::default();
    world.rule(|_, _| Reject);
    let mut stream = feed(&world.channel(AuthLayer::new(Adopting(0.into(), 1))));
    let end = timeout(ms(60_000), stream.next()).await.unwrap().unwrap().unwrap_err();
    assert_eq!((kind(&end), world.take_sent().len()), (Some(RejectedAgain), 2));
}

#[tokio::test(start_paused = true)]
async fn with_no_patience_the_one_retry_has_a_new_token() {
    let (world, tokens, _) = World::start(|_| {}).await;
    tokens.refresh_and_get().await.unwrap();
    world.rule(|_, token| if token == "alice-3" { Serve } else { Reject });
    call(&world.channel(AuthLayer::new(tokens).patience(ms(0))), "Good").await.unwrap();
}
