//! What calls know together, in many orders of their tasks.

use std::sync::Arc;
use std::time::Duration;

use futures_util::future::join_all;
use shuttle::future::spawn;
use tokio::time::Instant;

use super::account::Account;
use super::attempt::{Attempt, Replayable};
use crate::recovery::{Streak, Trouble};
use crate::rt::explore::{explore, preempt};
use crate::token::{Standing, Token, Verdict};

/// A token that was just issued, with an accepted one before it.
fn successor() -> Token {
    let (old, new) = (Token::new("old").unwrap(), Token::new("new").unwrap());
    old.note(Verdict::Accepted);
    // Some way ahead, so that it stays young however slowly the test runs.
    let issued = Instant::now() + Duration::from_secs(3600);
    new.origin(|origin| (origin.issued, origin.older) = (Some(issued), vec![old]));
    new
}

#[test]
fn a_rejection_that_crosses_the_first_acceptance_does_not_revoke_the_token() {
    explore(
        |switch| switch(),
        async || {
            let token = successor();
            let [rejected, mut accepted] =
                [(); 2].map(|()| Attempt::first(token.clone(), || Replayable::Yes));
            let rejection = spawn(async move { rejected.note_rejected(rejected.token()) });
            preempt();
            accepted.note_accepted();
            rejection.await.unwrap();
            assert_eq!(token.standing(), Standing::Accepted);
            assert_eq!(Attempt::first(token, || Replayable::No).token().expose(), "new");
        },
    );
}

#[test]
fn one_replayable_call_tries_an_unknown_token_and_the_others_go_back() {
    explore(
        |switch| switch(),
        async || {
            let token = successor();
            token.note(Verdict::Unknown);
            // After this many trials the next pause is long.
            token.origin(|origin| origin.trials = 10);
            let calls = [Replayable::No, Replayable::Yes, Replayable::Yes].map(|replayable| {
                let token = token.clone();
                spawn(async move { Attempt::first(token, || replayable).token().expose() == "new" })
            });
            let tried: Vec<_> = join_all(calls).await.into_iter().map(Result::unwrap).collect();
            assert!(tried == [false, true, false] || tried == [false, false, true], "{tried:?}");
        },
    );
}

#[test]
fn a_success_ends_its_methods_trouble_and_no_other() {
    explore(
        |switch| switch(),
        async || {
            let account = Account::new(Arc::new(Token::new("a").unwrap()));
            let streak = Streak { since: Instant::now(), last: Instant::now() };
            let tasks = ["/a/Forbidden", "/a/Blip"].map(|method| {
                let account = account.clone();
                spawn(async move {
                    account.note_trouble(Trouble::Rejection, method, streak, Duration::MAX)
                })
            });
            account.note_success(|| "/a/Other");
            join_all(tasks).await;
            account.note_success(|| "/a/Blip");
            assert_eq!(account.troubles("/a/Forbidden"), [(Trouble::Rejection, streak)]);
            assert_eq!(account.troubles("/a/Blip"), []);
        },
    );
}
