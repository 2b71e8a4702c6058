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
async fn a_refresh_that_helped_costs_no_back_off() {
    for verdicts in
        [&[Verdict::Accepted][..], &[Verdict::AcceptedOnRetry, Verdict::RejectedOnRetry]]
    {
        let (_, manager) = World::logged_in().await;
        for next in 2..20 {
            let token = manager.get().await.unwrap();
            verdicts.iter().for_each(|&verdict| token.note(verdict));
            assert_eq!(reject_current(&manager).await, format!("id-{next}"));
        }
    }
}

#[tokio::test(start_paused = true)]
async fn a_token_rejected_on_its_retry_backs_off_though_other_methods_accept_it() {
    let (world, manager) = World::logged_in().await;
    reject_current(&manager).await;
    for (id, full) in [(2, 250), (3, 500), (4, 1000)] {
        let token = manager.get().await.unwrap();
        token.note(Verdict::Accepted);
        token.note(Verdict::RejectedOnRetry);
        assert_eq!(reject_current(&manager).await, format!("id-{id}"));
        let quiet = quiet_time(&world, &manager).await;
        assert!(
            millis(full * 8 / 10) <= quiet && quiet <= millis(full + 10),
            "{quiet:?} for {full}"
        );
    }
}

#[tokio::test(start_paused = true)]
async fn a_token_revoked_before_its_first_use_is_forgiven_once() {
    let (_, manager) = World::logged_in().await;
    assert_eq!(reject_current(&manager).await, "id-2");
    assert_eq!(reject_current(&manager).await, "id-3");
    assert_eq!(reject_current(&manager).await, "id-3");
    assert_eq!(text(manager.refresh_and_get().await), "id-4");
}
