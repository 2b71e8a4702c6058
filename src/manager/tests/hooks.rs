use super::*;

#[tokio::test(start_paused = true)]
async fn the_policy_is_asked_after_the_failure_hook() {
    let world = World::new();
    let log = world.clone();
    let policy = move |context: TokenRefreshContext, error: &TokenError| {
        assert_eq!((context.reason(), error.kind()), (TransportUnauthenticated, Kind::Unavailable));
        log.step("policy").unwrap();
        RefreshFailureAction::FallbackToOtp
    };
    let manager = world.builder().policy(policy).build();
    manager.get().await.unwrap();
    world.log();
    world.reply(Err(SourceError::transient("down")));
    assert_eq!(reject_current(&manager).await, "id-2");
    assert_eq!(world.log(), "lock load start fetch failure policy fetch save unlock success");
    assert_eq!(world.spent(), "- refresh-1 -");
}

#[tokio::test(start_paused = true)]
async fn by_default_only_a_refusal_leads_to_a_login() {
    let (world, manager) = World::logged_in().await;
    // With no time to wait, the manager would repeat the refresh by itself.
    let down = SourceError::transient("down").with_retry_after(millis(1));
    for error in [down, SourceError::misconfigured("bad secret")] {
        world.reply(Err(error.clone()));
        assert_eq!(manager.refresh_and_get().await.unwrap_err().kind(), error.kind());
        assert_eq!(world.stored().await.unwrap(), "id-1 refresh-1");
        sleep(secs(1)).await;
    }
    world.reply(refused());
    world.reply(Ok(CachedTokens::new("login")));
    assert_eq!(text(manager.refresh_and_get().await), "login");
    assert_eq!(world.spent(), "- refresh-1 refresh-1 refresh-1 -");
    assert_eq!(world.stored().await.unwrap(), "login ");
}

#[tokio::test(start_paused = true)]
async fn raise_never_logs_in_and_recovers_when_someone_else_does() {
    let world = World::new();
    let manager = world.builder().policy(RefreshFailureAction::Raise).build();
    manager.get().await.unwrap();
    world.reply(refused());
    manager.invalidate();
    for _ in 0..3 {
        assert_eq!(get(&manager).await, "login refused: invalid_grant");
        sleep(HOUR).await;
    }
    assert_eq!((world.spent().as_str(), world.stored().await), ("- refresh-1", None));
    world.plant("elsewhere", HOUR).await;
    assert_eq!(get(&manager).await, "id-elsewhere");
}

#[tokio::test(start_paused = true)]
async fn a_success_hooks_error_reaches_the_waiters_and_the_tokens_are_kept() {
    let (world, manager) = World::logged_in().await;
    world.script().failing = vec!["success"];
    assert_eq!(reject_current(&manager).await, "refresh hook failed: success broke");
    assert_eq!(get(&manager).await, "id-2");
    assert_eq!(world.stored().await.unwrap(), "id-2 refresh-2");
    world.script().failing.clear();
    assert_eq!(reject_current(&manager).await, "id-3");
}

#[tokio::test(start_paused = true)]
async fn an_error_of_the_start_or_failure_hook_ends_the_refresh() {
    let (world, manager) = World::logged_in().await;
    world.script().failing = vec!["start"];
    assert_eq!(text(manager.refresh_and_get().await), "refresh hook failed: start broke");
    assert_eq!(world.log(), "lock load start unlock");

    sleep(secs(1)).await;
    world.script().failing = vec!["failure"];
    world.reply(refused());
    assert_eq!(text(manager.refresh_and_get().await), "refresh hook failed: failure broke");
    sleep(secs(1)).await;
    assert_eq!(text(manager.refresh_and_get().await), "id-2");
    assert_eq!(world.spent(), "- refresh-1 -");
}

#[tokio::test(start_paused = true)]
async fn a_slow_success_hook_sees_the_new_token_and_does_not_hide_its_rejection() {
    struct Slow(Arc<std::sync::OnceLock<TokenManager>>);
    impl TokenRefreshHooks for Slow {
        async fn on_refresh_success(
            &self,
            _: TokenRefreshContext,
            new: &CachedTokens,
        ) -> Result<(), BoxError> {
            assert_eq!(get(self.0.get().unwrap()).await, new.id_token());
            sleep(secs(5)).await;
            Ok(())
        }
    }
    let slot = Arc::new(std::sync::OnceLock::new());
    let manager = slot.get_or_init(|| World::new().builder().hooks(Slow(slot.clone())).build());
    manager.refresh();
    sleep(secs(1)).await;
    assert_eq!(reject_current(manager).await, "id-2");
}
