use super::*;

/// How long calls go on failing at once, until one reaches the source.
async fn quiet_time(world: &World, manager: &TokenManager) -> Duration {
    let (since, requests) = (Instant::now(), world.reasons().len());
    loop {
        let quiet = since.elapsed();
        let _ = manager.get().await;
        if world.reasons().len() > requests {
            return quiet;
        }
        assert_eq!(since.elapsed(), quiet, "a call waited during the back-off");
        sleep(millis(10)).await;
    }
}

#[tokio::test(start_paused = true)]
async fn failures_back_off_from_250_ms_to_30_s_and_count_their_attempts() {
    let world = World::new();
    world.script().failing = vec!["fetch"];
    let manager = world.builder().build();
    manager.get().await.unwrap_err();
    for full in [250, 500, 1000, 2000, 4000, 8000, 16_000, 30_000, 30_000] {
        let quiet = quiet_time(&world, &manager).await;
        assert!(
            millis(full * 8 / 10) <= quiet && quiet <= millis(full + 10),
            "{quiet:?} for {full}"
        );
    }
    assert_eq!(world.script().requests[9].context().attempt(), 10);

    world.script().failing.clear();
    quiet_time(&world, &manager).await;
    world.script().failing = vec!["fetch"];
    manager.invalidate();
    manager.get().await.unwrap_err();
    assert!(quiet_time(&world, &manager).await <= millis(260));
}

#[tokio::test(start_paused = true)]
async fn retry_after_is_honoured_up_to_an_hour() {
    let world = World::new();
    world.reply(Err(SourceError::transient("429").with_retry_after(secs(90))));
    let manager = world.builder().build();
    assert_eq!(manager.get().await.unwrap_err().retry_after(), Some(secs(90)));
    manager.refresh();
    assert_eq!(quiet_time(&world, &manager).await, secs(90));

    let world = World::new();
    world.reply(Err(SourceError::transient("429").with_retry_after(Duration::MAX)));
    let manager = world.builder().build();
    manager.get().await.unwrap_err();
    assert_eq!(quiet_time(&world, &manager).await, HOUR);
}

#[tokio::test(start_paused = true)]
async fn during_a_back_off_calls_get_a_rejected_token_but_not_an_invalidated_one() {
    let (world, manager) = World::logged_in().await;
    world.script().failing = vec!["fetch"];
    let outage = "token source unavailable: fetch broke";
    assert_eq!(reject_current(&manager).await, outage);
    assert_eq!(get(&manager).await, "id-1");
    assert_eq!(reject_current(&manager).await, outage);
    let older = reject(&manager, &Token::new("older").unwrap()).await;
    assert_eq!(text(older.map(Replacement::into_token)), "id-1");
    manager.invalidate();
    assert_eq!(get(&manager).await, outage);
    assert_eq!(world.reasons().len(), 2);
}

#[tokio::test(start_paused = true)]
async fn refreshes_that_help_are_free_and_the_others_use_the_budget_up() {
    let (_, manager) = World::logged_in().await;
    for next in 2..40 {
        assert_eq!(reject_current(&manager).await, format!("id-{next}"));
        manager.get().await.unwrap().note(Verdict::Helped);
    }
    for next in [40, 41, 42, 43, 44, 45, 46, 46] {
        assert_eq!(reject_current(&manager).await, format!("id-{next}"));
    }
    assert_eq!(manager.status(), TokenStatus::Valid);
    assert_eq!(text(manager.refresh_and_get().await), "id-47");
    manager.set_credentials(());
    assert_eq!(reject_current(&manager).await, "id-48");
}

#[tokio::test(start_paused = true)]
async fn a_rejected_token_that_is_accepted_after_all_is_handed_out_again() {
    let (world, manager) = World::logged_in().await;
    world.reply(Err(SourceError::misconfigured("no")));
    reject_current(&manager).await;
    manager.get().await.unwrap().note(Verdict::Accepted);
    sleep(secs(60)).await;
    assert_eq!((get(&manager).await.as_str(), world.reasons().len()), ("id-1", 2));
}
