//! A next token that the server does not take.

use std::time::Duration;

use tokio::time::sleep;
use tonic_reauth::AuthLayer;
use tonic_reauth::testing::{MockAuth, RejectionShape};
use tower::Layer as _;

use super::feed::ms;
use crate::common::{EARLY_SHAPES, live};

/// Follows the feed for `seconds`, with tokens that last for `lifetime`. `trouble` starts after the login.
/// Returns the number of refreshes and of rejected calls.
async fn follow(lifetime: u64, seconds: u64, trouble: impl AsyncFnOnce(&MockAuth)) -> [usize; 2] {
    let (notifier, (auth, tokens)) = (live::notifier(), live::login(lifetime));
    tokens.get().await.unwrap();
    auth.clear_history();
    let mut stream =
        live::watch(AuthLayer::new(tokens).layer(auth.gate().layer(notifier.routes())));
    tokio::join!(live::loses_nothing(&notifier, &mut stream, seconds), async {
        sleep(ms(100)).await;
        trouble(&auth).await;
    });
    [auth.refreshes().len(), auth.calls().iter().filter(|call| !call.accepted()).count()]
}

#[tokio::test(start_paused = true)]
async fn a_dead_token_is_replaced_before_the_old_one_expires() {
    for shape in EARLY_SHAPES {
        for dead in [1, 2] {
            let trouble = async |auth: &MockAuth| {
                auth.set_rejection_shape(shape);
                auth.set_token_lifetime(Duration::from_secs(3600));
                auth.revoke_next_tokens(dead);
            };
            let [refreshes, rejected] = follow(20, 25, trouble).await;
            assert_eq!(refreshes, 1 + dead, "{shape:?}");
            assert!(rejected <= 6 * dead * dead, "{rejected} rejections, {shape:?}");
        }
    }
}

#[tokio::test(start_paused = true)]
async fn while_the_old_token_has_time_a_late_one_is_waited_for() {
    let late_key = async |auth: &MockAuth| {
        auth.set_rejection_shape(RejectionShape::Http401);
        auth.set_token_lag(ms(60_000));
    };
    assert_eq!(follow(300, 290, late_key).await[0], 1);
}

#[tokio::test(start_paused = true)]
async fn a_server_that_learns_of_every_token_late_causes_no_chain_of_refreshes() {
    let [refreshes, _] = follow(40, 200, async |auth| auth.set_token_lag(ms(4000))).await;
    assert!(refreshes <= 30, "{refreshes}");
}
