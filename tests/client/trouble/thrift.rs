//! Requests that are always refused cost few tokens, and take nothing from other calls.

use futures_util::StreamExt as _;
use futures_util::future::join_all;
use tokio::time::{sleep, timeout};
use tonic::Request;
use tonic_reauth::TokenErrorKind::RejectedAgain;
use tonic_reauth::{AuthLayer, CallProvider, SourceError, TokenManager};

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
            if index % 3 == 0 {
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
                while case == "dead refresh token" {
                    world.state().failures = vec![SourceError::rejected("dead")];
                    sleep(ms(50)).await;
                }
                std::future::pending().await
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
