use futures_util::future::join_all;

use super::*;

#[tokio::test(start_paused = true)]
async fn steps_come_in_order() {
    let world = World::new();
    let manager = world.builder().build();
    assert_eq!(world.log(), "");
    assert_eq!(get(&manager).await, "id-1");
    assert_eq!(world.log(), "lock load start fetch save unlock success");
    assert_eq!(world.reasons(), [FirstLogin]);
    assert_eq!(manager.to_headers().await.unwrap()["authorization"], "Bearer id-1");
    assert_eq!(world.log(), "");
}

#[tokio::test(start_paused = true)]
async fn the_source_is_told_the_circumstances() {
    let (world, manager) = World::logged_in().await;
    let context = TokenRefreshContext::new(StreamUnauthenticated).with_attempt(3);
    let old = manager.get().await.unwrap();
    assert!(manager.replace_token(Some(&old), context).await.unwrap().is_issued());
    let request = world.script().requests.pop().unwrap();
    assert_eq!((request.context(), request.account()), (context, "me"));
    assert_eq!(
        (request.previous_token(), request.refresh_token()),
        (Some("id-1"), Some("refresh-1"))
    );
}

#[tokio::test(start_paused = true)]
async fn waiters_share_one_result_a_failure_too() {
    let world = World::new();
    let manager = world.builder().build();
    world.reply(Err(SourceError::transient("down")));
    assert_eq!(
        join_all((0..50).map(|_| get(&manager))).await,
        ["token source unavailable: down"; 50]
    );
    sleep(secs(1)).await;
    assert_eq!(join_all((0..50).map(|_| get(&manager))).await, ["id-1"; 50]);
    assert_eq!(world.spent(), "- -");
}

#[tokio::test(start_paused = true)]
async fn a_late_rejection_starts_nothing() {
    let (world, manager) = World::logged_in().await;
    let old = manager.get().await.unwrap();
    reject(&manager, &old).await.unwrap();
    let late = reject(&manager, &old).await.unwrap();
    assert!(!late.is_issued());
    assert_eq!(late.into_token().expose(), "id-2");
    assert_eq!(world.spent(), "- refresh-1");
}

#[tokio::test(start_paused = true)]
async fn a_rejected_token_is_withdrawn_and_its_refresh_outlives_the_caller() {
    let (world, manager) = World::logged_in().await;
    assert!(tokio::time::timeout(millis(10), reject_current(&manager)).await.is_err());
    assert_eq!(manager.current_token(), None);
    sleep(secs(1)).await;
    assert_eq!(world.stored().await.unwrap(), "id-2 refresh-2");
    assert_eq!(manager.current_token().unwrap().expose(), "id-2");
}

#[tokio::test(start_paused = true)]
async fn a_token_from_a_refresh_that_began_earlier_counts_as_adopted() {
    let (_, manager) = World::logged_in().await;
    let old = manager.get().await.unwrap();
    manager.refresh();
    assert!(!reject(&manager, &old).await.unwrap().is_issued());
}

#[tokio::test(start_paused = true)]
async fn a_panic_anywhere_is_survived() {
    for step in ["lock", "load", "start", "fetch", "success"] {
        let (world, manager) = World::logged_in().await;
        world.script().panicking = vec![step];
        assert!(text(manager.refresh_and_get().await).ends_with("it panicked"), "{step}");
        world.script().panicking.clear();
        sleep(secs(1)).await;
        assert!(text(manager.refresh_and_get().await).starts_with("id-"), "{step}");
    }
}

#[tokio::test(start_paused = true)]
async fn only_an_interactive_login_gets_the_long_timeout() {
    let world = World::new();
    let manager = world.builder().refresh_timeout(secs(5)).login_timeout(secs(100)).build();
    world.script().delay = secs(60);
    assert_eq!(get(&manager).await, "token source unavailable: no answer within 5s");
    sleep(secs(1)).await;
    world.script().interactive = true;
    assert_eq!(get(&manager).await, "id-1");
    assert!(text(manager.refresh_and_get().await).ends_with("within 5s"));
}

#[tokio::test(start_paused = true)]
async fn invalidate_fetches_nothing_until_the_next_use() {
    let (world, manager) = World::logged_in().await;
    manager.invalidate();
    sleep(2 * HOUR).await;
    assert_eq!(world.log(), "");
    assert_eq!(get(&manager).await, "id-2");
    assert_eq!(world.reasons(), [FirstLogin, Manual]);
}

#[tokio::test(start_paused = true)]
async fn refresh_runs_in_the_background() {
    let (world, manager) = World::logged_in().await;
    manager.refresh();
    manager.refresh();
    assert_eq!(get(&manager).await, "id-1");
    assert_eq!(text(manager.refresh_and_get().await), "id-2");
    assert_eq!(world.reasons(), [FirstLogin, Manual]);
}

#[tokio::test(start_paused = true)]
async fn a_reply_without_a_refresh_token_keeps_the_old_one() {
    let (world, manager) = World::logged_in().await;
    world.reply(Ok(CachedTokens::new("plain")));
    assert_eq!(reject_current(&manager).await, "plain");
    assert_eq!(world.stored().await.unwrap(), "plain refresh-1");
}

#[tokio::test(start_paused = true)]
async fn an_unfit_token_does_not_lose_the_refresh_token_beside_it() {
    let (world, manager) = World::logged_in().await;
    world.reply(Ok(CachedTokens::new("bad\ntoken").with_refresh_token("rotated")));
    assert_eq!(manager.refresh_and_get().await.unwrap_err().kind(), Kind::InvalidToken);
    assert_eq!(world.stored().await.unwrap(), " rotated");
    sleep(secs(1)).await;
    manager.refresh_and_get().await.unwrap();
    assert_eq!(world.spent(), "- refresh-1 rotated");
}

#[tokio::test(start_paused = true)]
async fn an_error_that_quotes_a_token_is_redacted() {
    let (world, manager) = World::logged_in().await;
    world.reply(Err(SourceError::transient("cannot use refresh-1 now")));
    let error = manager.refresh_and_get().await.unwrap_err();
    assert_eq!(error.to_string(), "token source unavailable: cannot use [redacted] now");
    assert!(!format!("{error:?} {manager:?}").contains("refresh-1"));
}

#[tokio::test(start_paused = true)]
async fn credentials_and_the_source_change_at_run_time() {
    struct Password(String);
    let manager = TokenManager::builder(source_fn(|request| async move {
        let suffix = request.credentials::<u8>().copied().unwrap_or(0);
        Ok(CachedTokens::new(format!("{}-{suffix}", request.required_credentials::<Password>()?.0)))
    }))
    .build();
    let error = manager.get().await.unwrap_err();
    assert_eq!(error.kind(), Kind::Misconfigured);
    assert!(error.to_string().contains("Password` are missing"), "{error}");

    manager.set_credentials(Password("a".into()));
    assert_eq!(get(&manager).await, "a-0");
    manager.update_credentials(|old: Option<&Password>| Password(format!("{}b", old.unwrap().0)));
    manager.set_credentials(7u8);
    assert_eq!(text(manager.refresh_and_get().await), "ab-7");

    manager.set_source(source_fn(|_| async { Ok(CachedTokens::new("other")) }));
    assert_eq!(get(&manager).await, "ab-7");
    assert_eq!(text(manager.refresh_and_get().await), "other");
}

#[tokio::test(start_paused = true)]
async fn a_source_never_waits_for_its_own_manager_but_may_use_another() {
    let (_, other) = World::logged_in().await;
    let manager = TokenManager::builder(source_fn(|request| async move {
        let [own, other] = request.required_credentials::<[TokenManager; 2]>()?;
        assert_eq!(own.get().await.unwrap_err().kind(), Kind::Reentrant);
        Ok(CachedTokens::new(text(other.refresh_and_get().await)))
    }))
    .build();
    manager.set_credentials([manager.clone(), other]);
    assert_eq!(get(&manager).await, "id-2");
    assert_eq!(text(manager.refresh_and_get().await), "id-3");
}

#[test]
fn a_manager_outlives_a_runtime() {
    let runtime = || tokio::runtime::Builder::new_current_thread().enable_time().build().unwrap();
    let world = World::new();
    let manager = world.builder().build();
    manager.refresh();
    runtime().block_on(async {
        manager.refresh();
        tokio::task::yield_now().await;
    });
    assert_eq!(runtime().block_on(get(&manager)), "id-1");
}

#[tokio::test(start_paused = true)]
async fn two_managers_whose_sources_need_each_other_fail_at_once() {
    let outer = Arc::new(std::sync::OnceLock::<TokenManager>::new());
    let asking = |other: Arc<std::sync::OnceLock<TokenManager>>| {
        let source = source_fn(move |_| {
            let other = other.get().unwrap().clone();
            async move { other.get().await.map(|_| tokens(1)).map_err(SourceError::transient) }
        });
        TokenManager::builder(source).build()
    };
    let inner = Arc::new(asking(outer.clone()).into());
    assert!(get(outer.get_or_init(|| asking(inner))).await.ends_with("inside its own refresh"));
}
