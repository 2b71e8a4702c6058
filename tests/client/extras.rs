//! Values that come with a token, and headers that the caller may override.

use std::collections::VecDeque;
use std::sync::{Arc, Mutex};

use base64::Engine as _;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use http::{HeaderMap, HeaderName};
use proptest::prelude::*;
use tonic::Status;
use tonic::body::Body;
use tonic_reauth::store::{MemoryStore, TokenStore};
use tonic_reauth::*;
use tower::{Layer as _, ServiceExt as _};

use crate::common::{Logs, seeded};

/// A manager whose source gives these replies in turn.
fn manager(
    replies: Vec<Result<CachedTokens, SourceError>>,
    store: impl TokenStore,
) -> TokenManager {
    let replies = Mutex::new(VecDeque::from(replies));
    let source =
        source_fn(move |_| std::future::ready(replies.lock().unwrap().pop_front().unwrap()));
    TokenManager::builder(source).store(store, "a").build()
}

fn renewable(token: &str) -> CachedTokens {
    CachedTokens::new(token).with_refresh_token(format!("refresh-{token}"))
}

/// The values `url` and `project` of the next token.
async fn next(tokens: &TokenManager) -> [String; 2] {
    let token = tokens.refresh_and_get().await.unwrap();
    ["url", "project"].map(|name| token.extra(name).unwrap_or("-").to_owned())
}

#[tokio::test]
async fn values_stay_over_a_refresh_that_does_not_repeat_them() {
    for new in [renewable, |token: &str| CachedTokens::new(token)] {
        let first = new("1").with_extra("url", "u").with_extra("project", "p");
        let later = [
            new("2"),
            new("3").with_extra("project", "q"),
            new("4").with_extra("url", ""),
            new("5"),
        ];
        let tokens =
            manager([first].into_iter().chain(later).map(Ok).collect(), MemoryStore::new());
        for expected in [["u", "p"], ["u", "p"], ["u", "q"], ["-", "q"], ["-", "q"]] {
            assert_eq!(next(&tokens).await, expected);
        }
    }
}

#[tokio::test]
async fn they_do_not_pass_to_another_login() {
    let dead = Err(SourceError::rejected("invalid_grant"));
    let replies = vec![Ok(renewable("1").with_extra("url", "u")), dead, Ok(renewable("2"))];
    let tokens = manager(replies, MemoryStore::new());
    assert_eq!([next(&tokens).await, next(&tokens).await], [["u", "-"], ["-", "-"]]);

    let replies =
        vec![Ok(CachedTokens::new("1").with_extra("url", "u")), Ok(CachedTokens::new("2"))];
    let tokens = manager(replies, MemoryStore::new());
    next(&tokens).await;
    tokens.set_credentials("another account");
    assert_eq!(next(&tokens).await, ["-", "-"]);
    tokens.set_tokens(CachedTokens::new("3").with_extra("project", "p")).await.unwrap();
    assert_eq!(tokens.get().await.unwrap().extra("project"), Some("p"));

    let replies = ["1", "2"].map(CachedTokens::new);
    let replies = vec![Ok(replies[0].clone().with_extra("url", "u")), Ok(replies[1].clone())];
    let tokens = manager(replies, MemoryStore::new());
    next(&tokens).await;
    tokens.invalidate();
    assert_eq!(next(&tokens).await, ["-", "-"]);
}

#[tokio::test]
async fn a_service_keeps_them_over_a_restart_but_not_for_another_subject() {
    let jwt = |subject: &str, number: u8| {
        let claims = URL_SAFE_NO_PAD.encode(format!(r#"{{"sub":"{subject}"}}"#));
        CachedTokens::new(format!("e30.{claims}.{number}"))
    };
    let store = MemoryStore::new();
    next(&manager(vec![Ok(jwt("a", 1).with_extra("url", "u"))], store.clone())).await;
    let restarted = manager(vec![Ok(jwt("a", 2)), Ok(jwt("b", 3))], store);
    assert_eq!([next(&restarted).await, next(&restarted).await], [["u", "-"], ["-", "-"]]);
}

#[tokio::test]
async fn a_server_that_quotes_one_in_its_rejection_does_not_show_it() {
    let replies = (0..3).map(|n| Ok(renewable(&n.to_string()).with_extra("url", "secret-url")));
    let layer =
        AuthLayer::new(manager(replies.collect(), MemoryStore::new())).patience(Default::default());
    let server = tower::service_fn(async |_| {
        Ok::<_, Status>(Status::unauthenticated("not at secret-url").into_http::<Body>())
    });
    let status = layer.layer(server).oneshot(http::Request::new(Body::empty())).await.unwrap_err();
    assert!(status.message().ends_with("not at [redacted]"), "{status}");
}

#[cfg(feature = "file")]
#[tokio::test]
async fn another_process_reads_them_from_the_file_until_an_earlier_release_replaces_the_tokens() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("tokens.json");
    let store = || store::FileStore::new(&path);
    next(&manager(vec![Ok(renewable("first").with_extra("url", "ü\n\"u"))], store())).await;
    let second = manager(vec![Ok(renewable("second"))], store());
    assert_eq!(second.get().await.unwrap().extra("url"), Some("ü\n\"u"));
    assert_eq!(next(&second).await, ["ü\n\"u", "-"]);

    let text = std::fs::read_to_string(&path).unwrap();
    std::fs::write(&path, text.replace("second", "of-another-user")).unwrap();
    assert_eq!(manager(Vec::new(), store()).get().await.unwrap().extra("url"), None);
    second.logout().await.unwrap();
    assert!(!std::fs::read_to_string(&path).unwrap().contains("extras"));
}

proptest! {
    #![proptest_config(seeded())]

    #[test]
    fn any_text_comes_back_from_an_entry(values in proptest::collection::btree_map(".{0,5}", "(?s).{1,9}", 0..4)) {
        let tokens = values.iter().fold(renewable("a"), |tokens, (name, value)| tokens.with_extra(name, value));
        let back = CachedTokens::from_entry(&tokens.to_entry()).unwrap();
        for (name, value) in &values {
            prop_assert_eq!(back.extra(name), Some(&**value));
        }
    }
}

fn format() -> HeaderFormat {
    HeaderFormat::custom(|token| {
        let project = token.extra("project").unwrap_or("none");
        if project.starts_with("secret") {
            return Err(format!("cannot use {project}").into());
        }
        let values = [("authorization", token.expose()), ("x-project", project)];
        values
            .into_iter()
            .map(|(name, value)| Ok((HeaderName::from_static(name), value.parse()?)))
            .collect()
    })
}

/// Makes a call with these headers to a server that rejects the token `old`. Returns what each attempt had.
async fn call(
    layer: &AuthLayer,
    own: &[(&'static str, &str)],
    tenant: Option<&TokenManager>,
) -> Result<Vec<String>, Status> {
    let seen = Arc::new(Mutex::new(Vec::new()));
    let noted = seen.clone();
    let server = tower::service_fn(move |request: http::Request<Body>| {
        let all =
            |name| request.headers().get_all(name).into_iter().map(|own| own.to_str().unwrap());
        let line = Vec::from_iter(all("authorization").chain(all("x-project"))).join(" ");
        let status =
            if line.starts_with("old") { Status::unauthenticated("") } else { Status::ok("") };
        noted.lock().unwrap().push(line);
        std::future::ready(Ok::<_, Status>(status.into_http::<Body>()))
    });
    let mut request = http::Request::new(Body::empty());
    let own =
        own.iter().map(|&(name, value)| (HeaderName::from_static(name), value.parse().unwrap()));
    *request.headers_mut() = HeaderMap::from_iter(own);
    tenant.map(|tenant| request.extensions_mut().insert(CallProvider::new(tenant.clone())));
    layer.clone().patience(std::time::Duration::ZERO).layer(server).oneshot(request).await?;
    Ok(seen.lock().unwrap().clone())
}

#[tokio::test]
async fn a_custom_format_reads_them_even_if_the_token_has_not_changed() {
    let same = |project| Ok(renewable("same").with_extra("project", project));
    let tokens = manager(vec![same("p"), same("q")], MemoryStore::new());
    let layer = AuthLayer::new(tokens.clone()).header(format());
    assert_eq!(call(&layer, &[], None).await.unwrap(), ["same p"]);
    next(&tokens).await;
    assert_eq!(call(&layer, &[], None).await.unwrap(), ["same q"]);
}

#[tokio::test]
async fn the_caller_may_override_only_a_header_that_is_marked_so() {
    let replies = || vec![Ok(renewable("old").with_extra("project", "p")), Ok(renewable("new"))];
    let marked = || format().overridable(HeaderName::from_static("x-project"));
    let mine = [("x-project", "mine")];
    let layer = AuthLayer::new(manager(replies(), MemoryStore::new())).header(marked());
    assert_eq!(call(&layer, &mine, None).await.unwrap(), ["old mine", "new mine"]);
    assert_eq!(call(&layer, &mine, None).await.unwrap(), ["new mine"]);
    assert_eq!(call(&layer, &[], None).await.unwrap(), ["new p"]);
    assert_eq!(call(&layer, &[("authorization", "own")], None).await.unwrap(), ["own"]);
    assert_eq!(call(&layer.header(format()), &mine, None).await.unwrap(), ["mine"]);

    let both = [("authorization", "own"), ("x-project", "mine")];
    for (format, expected) in [(marked(), "new mine"), (format(), "new p")] {
        let (gateway, tenant) =
            (AuthLayer::tenants_only().header(format), manager(replies(), MemoryStore::new()));
        assert_eq!(call(&gateway, &both, Some(&tenant)).await.unwrap()[1], expected);
    }
}

#[tokio::test]
async fn they_are_hidden_like_the_token() {
    const SECRET: &str = "secret-project";
    let (logs, first) = (Logs::capture(), renewable("1").with_extra("project", SECRET));
    let quoting = Err(SourceError::misconfigured(format!("no such project: {SECRET}")));
    let tokens = manager(vec![Ok(first.clone()), quoting], MemoryStore::new());
    let token = tokens.get().await.unwrap();
    let unfit =
        call(&AuthLayer::new(tokens.clone()).header(format()), &[], None).await.unwrap_err();
    let failed = tokens.refresh_and_get().await.unwrap_err();
    assert!(unfit.message().contains("cannot use [redacted]"), "{unfit}");
    let shown = format!("{first:?} {token:?} {tokens:?} {unfit:?} {failed:?}");
    logs.assert_hidden("no such project: [redacted]", &shown, &[SECRET]);
}
