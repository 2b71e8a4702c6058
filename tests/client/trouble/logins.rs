//! A call or stream belongs to the login in which it began.

use std::sync::{Arc, Mutex};

use futures_util::StreamExt as _;
use tokio::time::{sleep, timeout};
use tonic::Status;
use tonic_reauth::stream::{ReconnectPolicy, ReconnectingStream};
use tonic_reauth::*;

use super::local::{ms, timed};
use super::scripted::Verdict::*;
use super::scripted::{User, Verdict, World, call, call_once, feed, kind, open};

fn only_bob(trouble: Verdict, otherwise: Verdict) -> impl FnMut(&str, &str) -> Verdict {
    move |_, token| if token.starts_with("bob") { otherwise } else { trouble }
}

fn assert_ended(world: &World, status: &Status) {
    assert_eq!(kind(status), Some(TokenErrorKind::LoggedOut), "{status:?}");
    assert!(status.message().contains("the login has ended"), "{status:?}");
    let sent = world.take_sent();
    assert!(sent.iter().all(|token| token.starts_with("alice")), "{sent:?}");
}

/// As a user would write it, to log or to count.
#[derive(Clone)]
struct Wrapper(TokenManager);

impl CurrentTokenProvider for Wrapper {
    fn current_token(&self) -> Option<Token> {
        self.0.current_token()
    }

    async fn replace_token(
        &self,
        rejected: Option<&Token>,
        context: TokenRefreshContext,
    ) -> Result<Replacement, TokenError> {
        self.0.replace_token(rejected, context).await
    }
}

#[tokio::test(start_paused = true)]
async fn a_call_that_waits_at_a_logout_fails_and_starts_no_login() {
    for trouble in ["late server", "no connection", "outage", "no token"] {
        for bob_logs_in in [false, true] {
            let (world, tokens, _) = World::start(|_| {}).await;
            let channel = world.channel(AuthLayer::new(Wrapper(tokens.clone())));
            call(&channel, "Good").await.unwrap();
            world.rule(only_bob(
                if trouble == "no connection" { NoConnection } else { Reject },
                Serve,
            ));
            if matches!(trouble, "outage" | "no token") {
                world.state().failures = vec![SourceError::transient("down"); 100];
            }
            if trouble == "no token" {
                tokens.invalidate();
            }
            let ((result, took), logins) = tokio::join!(timed(call(&channel, "Good")), async {
                sleep(ms(200)).await;
                tokens.logout().await.unwrap();
                if bob_logs_in {
                    tokens.set_tokens(world.issue("bob")).await.unwrap();
                }
                world.state().logins
            });
            assert_ended(&world, &result.unwrap_err());
            assert!(took <= ms(700) && world.state().logins == logins, "{trouble}: {took:?}");
        }
    }
}

#[tokio::test(start_paused = true)]
async fn a_new_login_takes_a_waiting_call_on_unless_its_subject_differs() {
    for (jwts, user, goes_on) in [(false, "bob", true), (true, "alice", true), (true, "bob", false)]
    {
        for way in ["set_tokens", "credentials", "no token"] {
            let (world, tokens, channel) = World::start(|state| state.jwts = jwts).await;
            world.rule(|_, token| if token == "alice-1" { Reject } else { Serve });
            world.state().failures = vec![SourceError::transient("down"); 100];
            if way == "no token" {
                call_once(&channel, "Good").await.unwrap_err();
                sleep(ms(60_000)).await;
            }
            let (result, ()) = tokio::join!(call(&channel, "Good"), async {
                sleep(ms(200)).await;
                if way == "credentials" {
                    world.state().failures = vec![SourceError::rejected("dead")];
                    tokens.set_credentials(User(user));
                } else {
                    tokens.set_tokens(world.issue(user)).await.unwrap();
                }
            });
            match result {
                Ok(()) => assert!(goes_on, "{way} {user}"),
                Err(status) if goes_on => panic!("{way} {user}: {status:?}"),
                Err(status) => assert_ended(&world, &status),
            }
            call(&channel, "Good").await.unwrap();
        }
    }
}

#[tokio::test(start_paused = true)]
async fn a_call_that_begins_after_a_change_of_account_is_the_new_accounts() {
    let (world, tokens, channel) =
        World::start(|state| (state.jwts, state.no_refresh_token) = (true, true)).await;
    tokens.set_credentials(User("bob"));
    tokens.invalidate();
    call(&channel, "Good").await.unwrap();
    assert_eq!(world.take_sent(), ["bob-2"]);
}

#[tokio::test(start_paused = true)]
async fn a_provider_of_the_users_own_cannot_change_a_calls_subject() {
    let (world, ..) = World::start(|state| state.jwts = true).await;
    let text = Arc::new(Mutex::new(vec![world.issue("bob"), world.issue("alice")]));
    let channel = world
        .channel(AuthLayer::new(move || text.lock().unwrap().pop().unwrap().id_token().to_owned()));
    world.rule(only_bob(Reject, Serve));
    assert_ended(&world, &call(&channel, "Good").await.unwrap_err());
}

#[tokio::test(start_paused = true)]
async fn a_stream_that_backs_off_or_awaits_a_hand_over_ends_at_a_logout() {
    for trouble in [NoConnection, Reject, Feed] {
        for bob_logs_in in [false, true] {
            let (world, tokens, channel) = World::start(|_| {}).await;
            world.rule(only_bob(trouble, Feed));
            let policy =
                ReconnectPolicy::new().backoff(ms(60_000), ms(60_000)).allow_subject_change();
            let mut stream = feed(&channel).policy(policy).hand_over(|()| None::<()>);
            while let Ok(item) = timeout(ms(10_000), stream.next()).await {
                item.unwrap().unwrap();
            }
            tokens.logout().await.unwrap();
            if bob_logs_in {
                tokens.set_tokens(world.issue("bob")).await.unwrap();
            }
            let (end, took) = timed(stream.next()).await;
            assert_ended(&world, &end.unwrap().unwrap_err());
            assert!(took <= ms(1000) && stream.next().await.is_none(), "{trouble:?}: {took:?}");
            assert_eq!(world.state().logins, 1);
        }
    }
}

#[tokio::test(start_paused = true)]
async fn a_stream_follows_another_subject_only_by_its_setting() {
    for (trouble, follows) in
        [(NoConnection, false), (NoConnection, true), (Feed, false), (Feed, true)]
    {
        let (world, tokens, _) = World::start(|state| state.jwts = true).await;
        world.rule(only_bob(trouble, Feed));
        // Each call has a layer of its own, as it does if the closure connects.
        let (opener, provider) = (world.clone(), tokens.clone());
        let connect = move || {
            open(opener.channel(AuthLayer::new(provider.clone())), "Feed", tonic::Request::new(()))
        };
        let policy = if follows {
            ReconnectPolicy::new().allow_subject_change()
        } else {
            ReconnectPolicy::new()
        };
        let mut stream = ReconnectingStream::new(connect).policy(policy).hand_over(|()| None::<()>);
        while timeout(ms(500), stream.next()).await.is_ok() {}
        tokens.set_tokens(world.issue("bob")).await.unwrap();
        match timeout(ms(20_000), stream.next()).await {
            Ok(Some(Err(status))) if !follows => assert_ended(&world, &status),
            end => assert!(follows && world.take_sent().contains(&"bob-2".into()), "{end:?}"),
        }
    }
}

#[tokio::test(start_paused = true)]
async fn a_stream_behind_a_spawned_task_ends_at_the_logout_of_its_named_provider() {
    let (world, tokens, channel) = World::start(|_| {}).await;
    world.rule(only_bob(NoConnection, Feed));
    let hidden = move || {
        let call = tokio::spawn(open(channel.clone(), "Feed", tonic::Request::new(())));
        async { call.await.unwrap() }
    };
    let mut stream = ReconnectingStream::new(hidden).provider(tokens.clone());
    assert!(timeout(ms(5500), stream.next()).await.is_err());
    tokens.logout().await.unwrap();
    tokens.set_tokens(world.issue("bob")).await.unwrap();
    assert_ended(&world, &stream.next().await.unwrap().unwrap_err());
}

#[tokio::test(start_paused = true)]
async fn no_call_goes_back_to_a_token_of_an_earlier_login() {
    for refreshes_as_alice in 0..3 {
        let (world, tokens, channel) = World::start(|_| {}).await;
        tokens.set_credentials(User("bob"));
        for _ in 0..refreshes_as_alice {
            tokens.refresh_and_get().await.unwrap();
            call(&channel, "Good").await.unwrap();
        }
        world.state().failures = vec![SourceError::rejected("dead")];
        assert!(tokens.refresh_and_get().await.unwrap().expose().starts_with("bob"));
        world.take_sent();
        world.rule(only_bob(Serve, Reject));
        call(&channel, "Good").await.unwrap_err();
        call_once(&channel, "Good").await.unwrap_err();
        assert!(tokens.get().await.unwrap().expose().starts_with("bob"));
        let sent = world.take_sent();
        assert!(sent.iter().all(|token| token.starts_with("bob")), "{sent:?}");
    }
}

#[tokio::test(start_paused = true)]
async fn a_call_that_begins_after_invalidate_is_still_of_the_login() {
    let (world, tokens, channel) = World::start(|state| state.jwts = true).await;
    world.state().failures = vec![SourceError::transient("down"); 100];
    tokens.invalidate();
    let (result, ()) = tokio::join!(call(&channel, "Good"), async {
        sleep(ms(200)).await;
        tokens.set_tokens(world.issue("bob")).await.unwrap();
    });
    assert_ended(&world, &result.unwrap_err());
}

#[tokio::test(start_paused = true)]
async fn a_call_that_begins_while_the_new_login_is_being_saved_is_of_that_login() {
    struct Slow;
    impl store::TokenStore for Slow {
        async fn load(&self, _: &str) -> Result<Option<CachedTokens>, BoxError> {
            Ok(None)
        }

        async fn save(&self, _: &str, _: &CachedTokens) -> Result<(), BoxError> {
            sleep(ms(100)).await;
            Ok(())
        }
    }
    let (world, ..) =
        World::start(|state| (state.jwts, state.no_refresh_token) = (true, true)).await;
    let tokens =
        TokenManager::builder(world.clone()).credentials(User("alice")).store(Slow, "me").build();
    let channel = world.channel(AuthLayer::new(tokens.clone()));
    call(&channel, "Good").await.unwrap();
    tokens.set_credentials(User("bob"));
    tokens.invalidate();
    let later = async {
        sleep(ms(50)).await;
        call(&channel, "Good").await
    };
    tokio::try_join!(call(&channel, "Good"), later).unwrap();
}

#[tokio::test(start_paused = true)]
async fn a_provider_may_exchange_a_managers_token_for_one_of_another_subject() {
    struct Exchange(World, TokenManager, Token);
    impl CurrentTokenProvider for Exchange {
        fn current_token(&self) -> Option<Token> {
            Some(self.2.clone())
        }

        async fn replace_token(
            &self,
            _: Option<&Token>,
            context: TokenRefreshContext,
        ) -> Result<Replacement, TokenError> {
            self.1.replace_token(self.1.current_token().as_ref(), context).await?;
            Ok(Replacement::issued(Token::new(self.0.issue("service").id_token())?))
        }
    }
    let (world, tokens, _) = World::start(|state| state.jwts = true).await;
    let first = Token::new(world.issue("service").id_token()).unwrap();
    world.rule(|_, token| if token == "service-2" { Reject } else { Serve });
    call(&world.channel(AuthLayer::new(Exchange(world.clone(), tokens, first))), "Good")
        .await
        .unwrap();
}

#[tokio::test(start_paused = true)]
async fn a_call_does_not_follow_a_service_to_another_subject_after_invalidate() {
    let (world, ..) =
        World::start(|state| (state.jwts, state.no_refresh_token) = (true, true)).await;
    let (issuer, users) = (world.clone(), Mutex::new(vec!["bob", "alice"]));
    let source = source_fn(move |_| {
        std::future::ready(Ok(issuer.issue(users.lock().unwrap().pop().unwrap())))
    });
    let tokens = TokenManager::builder(source).build();
    let channel = world.channel(AuthLayer::new(tokens.clone()));
    world.rule(only_bob(Reject, Serve));
    let (result, ()) = tokio::join!(call(&channel, "Good"), async {
        sleep(ms(200)).await;
        tokens.invalidate();
    });
    assert_ended(&world, &result.unwrap_err());
}
