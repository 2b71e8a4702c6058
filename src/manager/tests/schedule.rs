use super::*;

#[tokio::test(start_paused = true)]
async fn the_timer_refreshes_a_used_token_and_leaves_an_unused_one() {
    let (world, manager) = World::logged_in().await;
    sleep(secs(3299)).await;
    assert_eq!(world.reasons(), [FirstLogin]);
    sleep(secs(32)).await;
    assert_eq!(world.reasons(), [FirstLogin, ExpiredCachedToken]);
    sleep(24 * HOUR).await;
    assert_eq!(world.reasons().len(), 2);
    assert_eq!(get(&manager).await, "id-3");
}

#[tokio::test(start_paused = true)]
async fn no_call_waits_for_two_second_tokens_from_a_slow_source() {
    let world = World::new();
    world.script().lifetime = secs(2);
    world.script().delay = millis(500);
    let manager = world.builder().build();
    manager.get().await.unwrap();
    for _ in 0..2000 {
        assert!(manager.current_token().is_some());
        sleep(millis(10)).await;
    }
    assert!((13..=15).contains(&world.reasons().len()), "{}", world.reasons().len());
}

#[tokio::test(start_paused = true)]
async fn after_a_failed_early_refresh_the_token_serves_until_it_expires() {
    let (world, manager) = World::logged_in().await;
    world.script().failing = vec!["fetch"];
    sleep(secs(3599)).await;
    assert_eq!(get(&manager).await, "id-1");
    // Each try after a long back-off is followed up once.
    assert!((20..=40).contains(&world.reasons().len()), "{}", world.reasons().len());
    sleep(secs(2)).await;
    assert_eq!(manager.get().await.unwrap_err().kind(), Kind::Unavailable);
    sleep(secs(60)).await;
    world.log();
    sleep(HOUR).await;
    assert_eq!(world.log(), "");
}

#[tokio::test(start_paused = true)]
async fn expiry_is_judged_by_the_wall_clock_after_a_suspend() {
    let (_, manager) = World::logged_in().await;
    test_clock::set(wall_clock() + secs(3400));
    assert_eq!(get(&manager).await, "id-1");
    sleep(secs(1)).await;
    assert_eq!(get(&manager).await, "id-2");
    test_clock::set(wall_clock() + HOUR);
    assert_eq!(get(&manager).await, "id-3");
}

#[tokio::test(start_paused = true)]
async fn a_token_that_looks_expired_when_issued_causes_no_loop() {
    let world = World::new();
    world.reply(Ok(tokens("old").with_expires_at(wall_clock() - HOUR)));
    let manager = world.builder().build();
    for _ in 0..10 {
        assert_eq!(get(&manager).await, "id-old");
        sleep(HOUR).await;
    }
    assert_eq!(reject_current(&manager).await, "id-1");
}

#[tokio::test(start_paused = true)]
async fn a_timer_logs_in_only_where_no_person_is_needed() {
    for (interactive, spent) in [(false, "- -"), (true, "-")] {
        let world = World::new();
        world.script().interactive = interactive;
        world.reply(Ok(CachedTokens::new("only").with_lifetime(HOUR)));
        let manager = world.builder().build();
        manager.get().await.unwrap();
        sleep(secs(3500)).await;
        assert_eq!(world.spent(), spent);
        sleep(secs(200)).await;
        assert_eq!(get(&manager).await, "id-1");
    }
}

#[tokio::test(start_paused = true)]
async fn a_refusal_on_the_timer_leaves_the_login_to_the_next_call() {
    let (world, manager) = World::logged_in().await;
    world.reply(refused());
    sleep(secs(3500)).await;
    assert_eq!(get(&manager).await, "id-1");
    sleep(secs(200)).await;
    assert_eq!(world.spent(), "- refresh-1");
    assert_eq!(get(&manager).await, "id-2");
    assert_eq!(world.spent(), "- refresh-1 -");
}

#[tokio::test(start_paused = true)]
async fn a_caller_who_joined_the_timers_refresh_still_gets_a_login() {
    let (world, manager) = World::logged_in().await;
    world.reply(refused());
    manager.refresh_every(secs(10));
    sleep(millis(10_050)).await;
    assert_eq!(reject_current(&manager).await, "id-2");
    assert_eq!(world.reasons(), [FirstLogin, Periodic, TransportUnauthenticated]);
}

#[tokio::test(start_paused = true)]
async fn refresh_every_runs_until_it_is_ended() {
    let (world, manager) = World::logged_in().await;
    manager.refresh_every(secs(1));
    manager.refresh_every(secs(10));
    sleep(secs(25)).await;
    manager.refresh_every(None);
    sleep(secs(100)).await;
    assert_eq!(world.reasons(), [FirstLogin, Periodic, Periodic]);

    world.script().delay = Duration::ZERO;
    manager.refresh_every(Duration::ZERO);
    sleep(millis(350)).await;
    assert_eq!(world.reasons().len(), 6);
}

#[tokio::test(start_paused = true)]
async fn status_follows_the_token() {
    let world = World::new();
    let manager = world.builder().build();
    let mut changes = manager.subscribe();
    assert_eq!(manager.status(), TokenStatus::Loading);
    manager.refresh();
    assert_eq!(changes.changed().await, Some(TokenStatus::Valid));
    manager.invalidate();
    assert_eq!(changes.changed().await, Some(TokenStatus::Invalid));
    manager.refresh();
    assert_eq!(changes.changed().await, Some(TokenStatus::Loading));
    assert_eq!(changes.changed().await, Some(TokenStatus::Valid));
    let issued = Instant::now();
    assert_eq!(changes.changed().await, Some(TokenStatus::Invalid));
    assert_eq!(issued.elapsed().as_secs(), 3600);

    drop(changes.clone());
    assert_eq!(manager.subscribers(), 1);
    drop(manager);
    assert_eq!(changes.changed().await, None);
}

/// A source of JWTs that last an hour by a clock that is `behind` ours. Its first has `left`. It gives
/// each again while that has more than `margin` left. Also returns the seconds at which it was asked.
fn caching_source(behind: u64, left: u64, margin: u64) -> (TokenManager, Arc<Mutex<Vec<u64>>>) {
    let start = SystemTime::UNIX_EPOCH + secs(1_000_000);
    test_clock::set(start + secs(behind));
    let (began, asked) = (Instant::now(), Arc::new(Mutex::new(Vec::new())));
    let (expires, noted) = (Mutex::new(left), asked.clone());
    let source = source_fn(move |_| {
        let (now, mut expires) = (began.elapsed().as_secs(), expires.lock());
        noted.lock().push(now);
        if *expires <= now + margin {
            *expires = now + 3600;
        }
        let exp = 1_000_000 + *expires;
        let jwt =
            crate::token::JwtTimes::token(&format!(r#"{{"iat":{},"exp":{exp}}}"#, exp - 3600));
        async { Ok(CachedTokens::new(jwt)) }
    });
    (TokenManager::builder(source).build(), asked)
}

#[tokio::test(start_paused = true)]
async fn a_jwt_from_a_sources_own_cache_is_replaced_by_its_exp() {
    for (left, margin) in [(3, 0), (3, 2), (2, 0), (600, 20), (600, 0), (900, 300)] {
        let (manager, asked) = caching_source(0, left, margin);
        for _ in 0..4 * (left + 10) {
            let token = manager.get().await.unwrap();
            let exp = crate::token::JwtTimes::read(token.expose()).unwrap().expires_at;
            assert!(exp > wall_clock(), "{left} {margin}: {:?}", *asked.lock());
            sleep(millis(250)).await;
        }
        assert!(asked.lock().len() <= 15, "{left} {margin}: {:?}", *asked.lock());
    }
}

#[tokio::test(start_paused = true)]
async fn a_clock_that_is_ahead_causes_no_loop() {
    for (behind, margin) in [1800, 3597, 3599, 3600, 90_000].map(|s| [(s, 3600), (s, 20)]).concat()
    {
        let (manager, asked) = caching_source(behind, 3600, margin);
        for _ in 0..4000 {
            manager.get().await.unwrap();
            sleep(secs(1)).await;
        }
        assert!(asked.lock().len() <= 30, "{behind} {margin}: {:?}", *asked.lock());
    }
}
