use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};
use std::time::Duration;

use futures_util::future::join_all;
use tokio::time::{Instant, sleep};

use super::*;
use crate::recovery::{Event, Limits, Rejection, Streak, Trouble, YOUTH};
use crate::rt::explore::explore;
use crate::token::TokenRefreshReason::TransportUnauthenticated;
use crate::token::{Membership, Token, Verdict};

fn token(text: &str) -> Token {
    Token::new(text).unwrap()
}

fn route(account: &Arc<Account>, name: &str) -> Route {
    Route {
        account: account.clone(),
        name: name.into(),
        limits: Limits::default(),
        membership: Membership::default(),
    }
}

/// Notes that `route` has rejected the token `a` for a whole patience.
fn refuse(route: &Route, is_final: bool) {
    let (since, how) = (Instant::now(), Rejection { is_final, ..Rejection::default() });
    let event = Event::Rejected { token: token("a"), had_worked: false, how };
    route.note(&event, Streak { since, last: since + route.limits.patience });
}

#[test]
fn a_success_ends_its_routes_trouble_and_no_other_in_any_order() {
    explore(
        |switch| switch(),
        async || {
            let account = Account::new(Arc::new(token("a")));
            let routes = ["/a.B/Forbidden", "/a.B/Blip"].map(|name| route(&account, name));
            let tasks = routes
                .clone()
                .map(|own| shuttle::future::spawn(async move { refuse(&own, false) }));
            account.note_success("/a.B/Blip", &token("a"));
            join_all(tasks).await;
            account.note_success("/a.B/Blip", &token("a"));
            assert_eq!(routes.each_ref().map(|own| own.record().has_worked), [false, true]);
            assert_eq!(
                routes.map(|own| own.hopeless(Instant::now())),
                [vec![Trouble::Rejection], vec![]]
            );
        },
    );
}

#[test]
fn a_token_helps_a_route_whose_caller_had_got_the_rejection_of_another() {
    for (is_final, text, helped) in [(true, "b", true), (true, "a", false), (false, "b", false)] {
        let (account, next) = (Account::new(Arc::new(token("a"))), token(text));
        refuse(&route(&account, "/a.B/C"), is_final);
        account.note_success("/a.B/C", &next);
        assert_eq!(next.has(Verdict::Helped), helped);
    }
}

#[test]
fn a_path_that_only_looks_like_a_refused_one_is_hopeless_for_half_a_minute() {
    let account = Account::new(Arc::new(token("a")));
    refuse(&route(&account, "GET /users/7"), false);
    let hopeless = |name, after| {
        !route(&account, name).hopeless(Instant::now() + Duration::from_secs(after)).is_empty()
    };
    assert!(hopeless("GET /users/8", 3600) && hopeless("GET /users/me", 5));
    assert!(!hopeless("GET /users/me", 36) && !hopeless("GET /teams/7", 5));
    account.note_success("GET /users/1", &token("a"));
    assert!(hopeless("GET /users/7", 5) && !hopeless("GET /users/8", 5));
}

#[tokio::test(start_paused = true)]
async fn now_and_then_one_replayable_call_tries_an_unknown_token_and_the_others_go_back() {
    let (old, new) = (token("old"), token("new"));
    old.note(Verdict::Accepted);
    new.origin(|origin| origin.older = vec![old]);
    assert!(!Attempt::new(new.clone()).is_risky());
    new.note(Verdict::Doubted);
    assert!(Attempt::new(new.clone()).is_risky());
    let route = route(&Account::new(Arc::new(new.clone())), "/a.B/C");
    let tries = |replayable| *Attempt::first(new.clone(), &route, replayable).token() == new;
    assert!(!tries(Replayable::Yes));
    assert_eq!(*Attempt::first(new.clone(), &route, Replayable::No).newest(), new);
    sleep(YOUTH).await;
    assert_eq!([Replayable::No, Replayable::Yes, Replayable::Yes].map(tries), [false, true, false]);
}

#[tokio::test(start_paused = true)]
async fn a_token_that_a_users_provider_has_issued_is_given_time() {
    let count = AtomicU32::new(0);
    let account = Account::new(Arc::new(move || count.fetch_add(1, Relaxed).to_string()));
    let mut attempt = Attempt::new(account.current_token().unwrap());
    let mut retry = Retry::new(route(&account, "/a.B/C"), None);
    assert_eq!(retry.hindrance(), None);
    for _ in 0..3 {
        let next = retry.after_rejection(&attempt, TransportUnauthenticated, Rejection::default());
        attempt = next.await.ok().unwrap();
        assert_eq!(attempt.token().expose(), "1");
    }
    assert_eq!(retry.hindrance().unwrap(), "the server had rejected the token");
    attempt.note_accepted(&account, "/a.B/C");
    assert!(attempt.token().has(Verdict::Helped));
}
