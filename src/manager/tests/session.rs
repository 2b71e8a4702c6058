use super::*;

#[tokio::test(start_paused = true)]
async fn logout_clears_and_revokes_and_the_next_use_logs_in() {
    let (world, manager) = World::logged_in().await;
    let old = manager.get().await.unwrap();
    manager.refresh_every(secs(1));
    manager.logout().await.unwrap();
    assert_eq!(world.log(), "lock load clear unlock revoke refresh-1");
    assert_eq!((manager.status(), world.stored().await), (TokenStatus::Invalid, None));

    assert_eq!(reject(&manager, &old).await.unwrap_err().kind(), Kind::LoggedOut);
    sleep(HOUR).await;
    assert_eq!(world.log(), "");
    assert_eq!(get(&manager).await, "id-2");
    assert_eq!((world.spent().as_str(), world.reasons()[1]), ("- -", FirstLogin));
}

#[tokio::test(start_paused = true)]
async fn logout_revokes_tokens_that_only_the_store_has() {
    let world = World::new();
    world.plant("stored", HOUR).await;
    world.builder().build().logout().await.unwrap();
    assert_eq!(world.log(), "lock load clear unlock revoke refresh-stored");
}

#[tokio::test(start_paused = true)]
async fn logout_wins_over_a_refresh_under_way() {
    let (world, manager) = World::logged_in().await;
    world.script().delay = secs(10);
    let (waiter, ()) = tokio::join!(reject_current(&manager), async {
        sleep(secs(1)).await;
        let asked = Instant::now();
        manager.logout().await.unwrap();
        assert_eq!(asked.elapsed(), Duration::ZERO);
    });
    assert_eq!(waiter, "logged out");
    sleep(secs(20)).await;
    assert_eq!(
        world.log(),
        "lock load start load clear unlock revoke refresh-1 fetch revoke refresh-2"
    );
    assert_eq!((manager.current_token(), world.stored().await), (None, None));
}

#[tokio::test(start_paused = true)]
async fn a_logout_that_fails_in_part_says_so_and_still_holds() {
    for (step, error) in
        [("revoke", Kind::Unavailable), ("clear", Kind::Store), ("lock", Kind::Store)]
    {
        let (world, manager) = World::logged_in().await;
        world.script().failing = vec![step];
        assert_eq!(manager.logout().await.unwrap_err().kind(), error);
        assert!(world.log().contains("revoke"));
        assert_ne!(get(&manager).await, "id-1");
        world.script().failing.clear();
        sleep(secs(60)).await;
        assert_ne!(world.stored().await.as_deref(), Some("id-1 refresh-1"));
    }
}

#[tokio::test(start_paused = true)]
async fn set_tokens_wins_over_a_refresh_under_way() {
    let (world, manager) = World::logged_in().await;
    let (waiter, set) = tokio::join!(reject_current(&manager), async {
        sleep(millis(10)).await;
        manager.set_tokens(tokens("given")).await
    });
    set.unwrap();
    sleep(secs(1)).await;
    assert_eq!([waiter, get(&manager).await], ["id-given"; 2]);
    assert_eq!(world.stored().await.unwrap(), "id-given refresh-given");
    assert!(!world.log().contains("revoke"));
}

#[tokio::test(start_paused = true)]
async fn set_tokens_takes_a_refresh_token_alone_and_refuses_nonsense() {
    let (world, manager) = World::logged_in().await;
    for unfit in [CachedTokens::new(""), CachedTokens::new("a\nb").with_refresh_token("c")] {
        assert_eq!(manager.set_tokens(unfit).await.unwrap_err().kind(), Kind::InvalidToken);
    }
    assert_eq!(get(&manager).await, "id-1");
    manager.set_tokens(CachedTokens::new("").with_refresh_token("seed")).await.unwrap();
    assert_eq!(get(&manager).await, "id-2");
    assert_eq!(world.spent(), "- seed");
}

#[tokio::test(start_paused = true)]
async fn shutdown_finishes_a_refresh_and_starts_no_other() {
    let (world, manager) = World::logged_in().await;
    manager.refresh_every(secs(1));
    manager.refresh();
    manager.shutdown().await.unwrap();
    assert_eq!(world.stored().await.unwrap(), "id-2 refresh-2");
    assert_eq!(get(&manager).await, "id-2");
    manager.refresh();
    sleep(2 * HOUR).await;
    assert_eq!(get(&manager).await, "token manager shut down");
    assert_eq!(world.reasons().len(), 2);
}

#[tokio::test(start_paused = true)]
async fn a_shutdown_that_nobody_polls_holds_up_no_other() {
    let (world, manager) = World::logged_in().await;
    world.script().delay = secs(1);
    manager.refresh();
    let mut stalled = Box::pin(manager.shutdown());
    assert!(futures_util::FutureExt::now_or_never(&mut stalled).is_none());
    tokio::time::timeout(secs(60), manager.shutdown()).await.unwrap().unwrap();
    assert_eq!(world.stored().await.unwrap(), "id-2 refresh-2");
}

#[tokio::test(start_paused = true)]
async fn shutdown_abandons_a_prompt_and_reports_unsaved_tokens() {
    let world = World::new();
    world.script().interactive = true;
    world.script().delay = secs(600);
    let (manager, start) = (world.builder().build(), Instant::now());
    manager.refresh();
    manager.shutdown().await.unwrap();
    assert_eq!((start.elapsed(), world.reasons()), (Duration::ZERO, vec![]));

    let (world, manager) = World::logged_in().await;
    world.script().failing = vec!["save"];
    manager.refresh();
    assert_eq!(manager.shutdown().await.unwrap_err().to_string(), "token store failed: save broke");
    assert!(world.log().ends_with("unlock"));
}

#[tokio::test(start_paused = true)]
async fn dropping_the_last_handle_ends_background_work_but_saves_a_refresh() {
    let (world, manager) = World::logged_in().await;
    manager.refresh_every(secs(1));
    drop(manager.clone());
    sleep(millis(1050)).await;
    drop(manager);
    sleep(secs(1)).await;
    assert_eq!(tokio::runtime::Handle::current().metrics().num_alive_tasks(), 0);
    assert_eq!(world.stored().await.unwrap(), "id-2 refresh-2");
}

#[tokio::test(start_paused = true)]
async fn shutdown_does_not_wait_out_another_process_at_its_prompt() {
    let world = World::new();
    world.script().interactive = true;
    let (manager, start) = (world.builder().build(), Instant::now());
    let _held = world.stored.lock("me").await.unwrap();
    manager.refresh();
    manager.shutdown().await.unwrap();
    assert_eq!((start.elapsed(), world.reasons()), (secs(30), vec![]));
}

#[tokio::test(start_paused = true)]
async fn shutdown_waits_for_the_revocation_of_tokens_that_arrive_after_a_logout() {
    let (world, manager) = World::logged_in().await;
    manager.refresh();
    sleep(millis(10)).await;
    manager.logout().await.unwrap();
    manager.shutdown().await.unwrap();
    assert!(world.log().ends_with("fetch revoke refresh-2"));
}

#[tokio::test(start_paused = true)]
async fn dropping_the_last_handle_abandons_a_prompt() {
    let world = World::new();
    world.script().interactive = true;
    world.script().delay = HOUR;
    let manager = world.builder().build();
    manager.refresh();
    sleep(secs(1)).await;
    drop(manager);
    sleep(secs(1)).await;
    assert_eq!(tokio::runtime::Handle::current().metrics().num_alive_tasks(), 0);
}

#[tokio::test(start_paused = true)]
async fn callers_that_wait_for_a_refresh_get_the_tokens_that_are_set_unless_those_have_expired() {
    for (expiry, got) in [(HOUR, "id-set"), (Duration::ZERO, "id-3")] {
        let (_world, manager) = World::logged_in().await;
        let (waited, set) = tokio::join!(manager.refresh_and_get(), async {
            sleep(millis(10)).await;
            manager.set_tokens(tokens("set").with_expires_at(wall_clock() + expiry)).await
        });
        assert_eq!((text(waited).as_str(), set.is_ok()), (got, true));
    }
}
