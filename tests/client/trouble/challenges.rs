//! What a server says in `www-authenticate`, in gRPC metadata.

use std::convert::Infallible;
use std::sync::{Arc, Mutex, MutexGuard};
use std::time::Duration;

use base64::Engine as _;
use base64::engine::general_purpose::STANDARD;
use bytes::Bytes;
use futures_util::future::{join_all, try_join_all};
use futures_util::{StreamExt as _, stream};
use http::HeaderMap;
use http_body::Frame;
use http_body_util::StreamBody;
use tokio::time::{Instant, sleep};
use tonic::body::Body;
use tonic::{Code, Status};
use tonic_reauth::*;
use tower::util::BoxCloneSyncService;
use tower::{Layer as _, Service as _, ServiceExt as _};

use super::scripted::{Channel, call, call_once, feed, kind};

const CLAIMS: &str = r#"{"access_token":{"acrs":{"essential":true,"value":"c1"}}}"#;
const INVALID: &str = r#"Bearer error="invalid_token""#;
const PERSON_TAKES: Duration = Duration::from_secs(20);

fn wants_claims() -> String {
    let claims = STANDARD.encode(CLAIMS);
    format!(r#"Bearer realm="", error="insufficient_claims", claims="{claims}""#)
}

fn request(method: &str) -> http::Request<Body> {
    http::Request::post(format!("/a.Service/{method}")).body(Body::empty()).unwrap()
}

/// Where a refusal has its challenge.
#[derive(Clone, Copy, Debug, Default)]
enum Place {
    #[default]
    TrailersOnly,
    Trailers,
    /// The status follows in the trailers, as after grpc-go's `SetHeader`.
    Headers,
    ProxyPage,
}

const PLACES: [Place; 4] = [Place::TrailersOnly, Place::Trailers, Place::Headers, Place::ProxyPage];

/// Decides from the method's name and the token.
type Rule = Box<dyn Fn(&str, &str) -> Option<(Code, String)> + Send>;

/// A token is its number, with a `+` if it has the claims.
#[derive(Clone, Default)]
struct World(Arc<Mutex<State>>);

#[derive(Default)]
struct State {
    rule: Option<Rule>,
    place: Place,
    sent: Vec<String>,
    /// `refresh` or `login`, with a `+` for the claims.
    asked: Vec<String>,
    refuses: Vec<&'static str>,
    issued: u32,
    interactive: bool,
}

impl World {
    /// The method `Good` has accepted the token `1`.
    async fn start(set_up: impl FnOnce(&mut State)) -> (Self, Channel) {
        Self::with(set_up, |tokens| tokens, |layer| layer).await
    }

    async fn with(
        set_up: impl FnOnce(&mut State),
        manager: impl FnOnce(TokenManagerBuilder) -> TokenManagerBuilder,
        layer: impl FnOnce(AuthLayer) -> AuthLayer,
    ) -> (Self, Channel) {
        let world = Self::default();
        let layer = layer(AuthLayer::new(manager(TokenManager::builder(world.clone())).build()));
        let server = world.clone();
        let server =
            tower::service_fn(move |request| std::future::ready(Ok(server.answer(&request))));
        let channel = layer.layer(BoxCloneSyncService::new(server));
        call(&channel, "Good").await.unwrap();
        world.take();
        set_up(&mut world.state());
        (world, channel)
    }

    fn state(&self) -> MutexGuard<'_, State> {
        self.0.lock().unwrap()
    }

    fn rule(&self, rule: impl Fn(&str, &str) -> Option<(Code, String)> + Send + 'static) {
        self.state().rule = Some(Box::new(rule));
    }

    /// Every method but `Good` wants the claims, and no method takes a token up to `revoked`.
    fn want_claims(&self, revoked: u32) {
        self.rule(move |method, token| match token.trim_end_matches('+').parse::<u32>().unwrap() {
            number if number <= revoked => Some((Code::Unauthenticated, INVALID.into())),
            _ if method == "Good" || token.ends_with('+') => None,
            _ => Some((Code::Unauthenticated, wants_claims())),
        });
    }

    /// The tokens that were sent, and the requests to the source.
    fn take(&self) -> [String; 2] {
        let state = &mut *self.state();
        [&mut state.sent, &mut state.asked].map(|list| std::mem::take(list).join(" "))
    }

    fn answer(&self, request: &http::Request<Body>) -> http::Response<Body> {
        let token = &request.headers()["authorization"].to_str().unwrap()["Bearer ".len()..];
        let (mut state, method) = (self.state(), request.uri().path().rsplit('/').next().unwrap());
        state.sent.push(token.to_owned());
        let respond = |frames: Vec<Frame<Bytes>>| {
            let frames = stream::iter(frames).map(Ok::<_, Infallible>);
            http::Response::new(Body::new(StreamBody::new(frames)))
        };
        let status = |code: Code| {
            let mut headers = HeaderMap::new();
            Status::new(code, "").add_header(&mut headers).unwrap();
            headers
        };
        let Some((code, challenge)) = state.rule.as_ref().and_then(|rule| rule(method, token))
        else {
            return respond(vec![
                Frame::data(vec![0; 5].into()),
                Frame::trailers(status(Code::Ok)),
            ]);
        };
        let challenge = [(http::header::WWW_AUTHENTICATE, challenge.parse().unwrap())];
        let mut response = respond(Vec::new());
        match state.place {
            Place::TrailersOnly => *response.headers_mut() = status(code),
            Place::Headers => response = respond(vec![Frame::trailers(status(code))]),
            Place::ProxyPage if code == Code::Unauthenticated => {
                *response.status_mut() = http::StatusCode::UNAUTHORIZED;
            }
            Place::ProxyPage => *response.status_mut() = http::StatusCode::FORBIDDEN,
            Place::Trailers => {
                let mut trailers = status(code);
                trailers.extend(challenge);
                return respond(vec![Frame::trailers(trailers)]);
            }
        }
        response.headers_mut().extend(challenge);
        response
    }
}

impl TokenSource for World {
    async fn fetch(&self, request: TokenRequest) -> Result<CachedTokens, SourceError> {
        let grant = if request.refresh_token().is_some() { "refresh" } else { "login" };
        let mark = request.claims_challenge().map_or("", |claims| {
            assert_eq!(claims, CLAIMS);
            "+"
        });
        let asked = format!("{grant}{mark}");
        self.state().asked.push(asked.clone());
        let prompts = grant == "login" && self.is_interactive();
        sleep(if prompts { PERSON_TAKES } else { Duration::from_millis(10) }).await;
        let mut state = self.state();
        if state.refuses.contains(&&*asked) {
            return Err(SourceError::rejected("interaction_required"));
        }
        state.issued += 1;
        Ok(CachedTokens::new(format!("{}{mark}", state.issued)).with_refresh_token("refresh"))
    }

    fn is_interactive(&self) -> bool {
        self.state().interactive
    }
}

#[tokio::test(start_paused = true)]
async fn what_no_token_can_help_goes_to_the_caller_at_once_with_no_refresh() {
    for place in PLACES {
        for error in ["insufficient_scope", "insufficient_user_authentication"] {
            let (world, channel) = World::start(|state| state.place = place).await;
            let challenge = format!(r#"Bearer error="{error}""#);
            let said = challenge.clone();
            world.rule(move |_, _| Some((Code::Unauthenticated, said.clone())));
            let (began, mut stream) = (Instant::now(), feed(&channel));
            let streams = stream.next().await.unwrap();
            for result in [streams, call(&channel, "A").await, call_once(&channel, "A").await] {
                let status = result.unwrap_err();
                assert_eq!((status.code(), kind(&status)), (Code::Unauthenticated, None));
                assert_eq!(status.metadata().get("www-authenticate").unwrap(), &challenge);
            }
            assert!(stream.next().await.is_none() && began.elapsed().is_zero(), "{place:?}");
            sleep(Duration::from_secs(1)).await;
            assert_eq!(world.take(), ["1 1 1", ""], "{place:?}");
        }
    }
}

#[tokio::test(start_paused = true)]
async fn permission_denied_is_a_rejection_if_the_token_is_called_invalid() {
    for place in PLACES {
        let (world, channel) = World::start(|state| state.place = place).await;
        world.rule(|_, token| (token == "1").then(|| (Code::PermissionDenied, INVALID.into())));
        call(&channel, "Good").await.unwrap();
        assert_eq!(world.take(), ["1 2", "refresh"], "{place:?}");

        world.rule(|_, token| (token == "2").then(|| (Code::PermissionDenied, INVALID.into())));
        feed(&channel).next().await.unwrap().unwrap();
        assert_eq!(world.take(), ["2 3", "refresh"], "{place:?}");

        world.rule(|_, _| Some((Code::PermissionDenied, "Bearer".into())));
        assert_eq!(call(&channel, "Good").await.unwrap_err().code(), Code::PermissionDenied);
        assert_eq!(world.take(), ["3", ""], "{place:?}");
    }
}

#[tokio::test(start_paused = true)]
async fn a_classifier_decides_alone_unless_the_server_says_that_no_token_helps() {
    use Code::{PermissionDenied as Denied, Unauthenticated};
    const LACKING: &str = r#"Bearer error="insufficient_scope""#;
    for (chosen, code, challenge, asked) in [
        (Unauthenticated, Denied, INVALID, ""),
        (Unauthenticated, Unauthenticated, LACKING, ""),
        (Denied, Denied, LACKING, "refresh"),
    ] {
        let classified = |layer: AuthLayer| layer.classifier(move |code, _| code == chosen);
        let (world, channel) = World::with(|_| (), |own| own, classified).await;
        world.rule(move |_, token| (token == "1").then(|| (code, challenge.into())));
        assert_eq!(call(&channel, "Good").await.is_ok(), !asked.is_empty());
        assert_eq!(world.take()[1], asked);
    }
}

#[tokio::test(start_paused = true)]
async fn calls_and_streams_get_a_token_with_the_claims_from_one_refresh() {
    for place in PLACES {
        let (world, channel) = World::start(|state| state.place = place).await;
        world.want_claims(0);
        try_join_all((0..3).map(|_| call(&channel, "Strict"))).await.unwrap();
        assert_eq!(world.take(), ["1 2+ 2+ 2+", "refresh+"], "{place:?}");

        let (world, channel) = World::start(|state| state.place = place).await;
        world.want_claims(0);
        feed(&channel).next().await.unwrap().unwrap();
        assert_eq!(world.take(), ["1 2+", "refresh+"], "{place:?}");
    }
}

#[tokio::test(start_paused = true)]
async fn a_new_token_that_lacks_the_claims_is_not_taken_for_a_late_one() {
    let (world, channel) = World::start(|_| ()).await;
    world.want_claims(1);
    let began = Instant::now();
    call(&channel, "Strict").await.unwrap();
    assert_eq!(world.take(), ["1 2 3+", "refresh refresh+"]);
    assert!(began.elapsed() < Duration::from_millis(100));

    // The call waits for a person even then.
    let (world, channel) = World::start(needs_person).await;
    world.want_claims(1);
    call(&channel, "Strict").await.unwrap();
    assert_eq!(world.take()[1], "refresh refresh+ login+");
}

fn needs_person(state: &mut State) {
    (state.interactive, state.refuses) = (true, vec!["refresh+"]);
}

#[tokio::test(start_paused = true)]
async fn a_call_that_has_joined_an_ordinary_refresh_asks_for_its_claims_at_once() {
    let (world, channel) = World::start(|_| ()).await;
    world.rule(|method, token| match (method, token) {
        ("Good", "1") => Some((Code::Unauthenticated, INVALID.into())),
        ("Strict", "1" | "2") => Some((Code::Unauthenticated, wants_claims())),
        _ => None,
    });
    // It is sent while the token is still handed out, and answered after the refresh has begun.
    let strict = channel.clone().ready_oneshot().await.unwrap().call(request("Strict"));
    let strict = async {
        sleep(Duration::from_millis(1)).await;
        strict.await
    };
    let good = call(&channel, "Good");
    let began = Instant::now();
    tokio::try_join!(strict, good).unwrap();
    assert_eq!(world.take(), ["1 1 2 2 3+", "refresh refresh+"]);
    assert!(began.elapsed() < Duration::from_millis(100));
}

#[tokio::test(start_paused = true)]
async fn claims_that_change_nothing_cost_no_more_than_any_refusal() {
    let mut counts = Vec::new();
    for challenge in [INVALID.to_owned(), wants_claims()] {
        let (world, channel) = World::start(|_| ()).await;
        world.rule(move |_, _| Some((Code::Unauthenticated, challenge.clone())));
        let staggered = (0..20).map(async |index| {
            sleep(Duration::from_millis(200) * index).await;
            call(&channel, "Good").await.unwrap_err()
        });
        join_all(staggered).await;
        counts.push(world.state().asked.len());
    }
    assert!(counts[1] <= counts[0] + 1, "{counts:?}");
}

#[tokio::test(start_paused = true)]
async fn a_login_that_does_not_meet_the_challenge_is_not_asked_for_again_at_once() {
    let (world, channel) = World::start(needs_person).await;
    world.rule(|_, _| Some((Code::Unauthenticated, wants_claims())));
    let began = Instant::now();
    while began.elapsed() < Duration::from_secs(190) {
        call(&channel, "Strict").await.unwrap_err();
        sleep(Duration::from_secs(1)).await;
    }
    assert_eq!(world.take()[1].matches("login").count(), 2);
}

#[tokio::test(start_paused = true)]
async fn a_login_that_has_met_one_challenge_does_not_put_off_the_next() {
    let (world, channel) = World::start(needs_person).await;
    for revoked in 0..3 {
        world.want_claims(if revoked == 0 { 0 } else { revoked * 2 });
        call(&channel, "Strict").await.unwrap();
    }
    assert_eq!(world.take()[1].matches("login+").count(), 3);
}

#[tokio::test(start_paused = true)]
async fn a_refresh_that_is_put_off_still_has_the_claims() {
    for interactive in [false, true] {
        let store = store::MemoryStore::new();
        let stored = CachedTokens::new("1").with_refresh_token("refresh");
        store::TokenStore::save(&store, "a", &stored).await.unwrap();
        let stored = |own: TokenManagerBuilder| own.store(store, "a").refresh_token_rotates(true);
        let (world, channel) = World::with(
            |state| (state.issued, state.interactive) = (1, interactive),
            stored,
            |own| own,
        )
        .await;
        world.want_claims(0);
        call_once(&channel, "Strict").await.unwrap_err();
        sleep(Duration::from_secs(1)).await;
        assert_eq!(world.take(), ["1", ""]);
        call_once(&channel, "Strict").await.unwrap();
        assert_eq!(world.take(), ["2+", "refresh+"]);
    }
}

#[tokio::test(start_paused = true)]
async fn a_neighbours_refreshes_do_not_cost_a_prompt_while_the_token_with_the_claims_lives() {
    let (world, channel) = World::start(needs_person).await;
    world.rule(|method, token| match method {
        "Refuses" => Some((Code::Unauthenticated, INVALID.into())),
        "Strict" if !token.ends_with('+') => Some((Code::Unauthenticated, wants_claims())),
        _ => None,
    });
    for _ in 0..5 {
        call(&channel, "Strict").await.unwrap();
        call(&channel, "Refuses").await.unwrap_err();
        call(&channel, "Good").await.unwrap();
        sleep(Duration::from_secs(20)).await;
    }
    assert_eq!(world.take()[1].matches("login").count(), 1);
}

#[tokio::test(start_paused = true)]
async fn calls_that_do_not_stay_for_the_refusal_of_their_claims_are_within_the_budget() {
    let raise = |own: TokenManagerBuilder| own.policy(RefreshFailureAction::Raise);
    let (world, channel) = World::with(needs_person, raise, |own| own).await;
    world.want_claims(0);
    for _ in 0..1000 {
        let _ = tokio::time::timeout(Duration::from_millis(5), call(&channel, "Strict")).await;
        sleep(Duration::from_millis(45)).await;
    }
    let [_, asked] = world.take();
    assert!(asked.matches("refresh+").count() <= 15, "{asked}");
}

#[tokio::test(start_paused = true)]
async fn the_call_after_one_that_cannot_be_replayed_has_the_claims() {
    let (world, channel) = World::start(|_| ()).await;
    world.want_claims(0);
    call_once(&channel, "Strict").await.unwrap_err();
    call_once(&channel, "Strict").await.unwrap();
    assert_eq!(world.take(), ["1 2+", "refresh+"]);
}

#[tokio::test(start_paused = true)]
async fn claims_that_need_a_person_lead_to_one_prompt_which_other_calls_do_not_await() {
    for is_replayed in [true, false] {
        let (world, channel) = World::start(needs_person).await;
        world.want_claims(0);
        let strict = async {
            if !is_replayed {
                call_once(&channel, "Strict").await.unwrap_err();
                sleep(2 * PERSON_TAKES).await;
            }
            call(&channel, "Strict").await.unwrap();
        };
        tokio::join!(strict, async {
            sleep(Duration::from_secs(1)).await;
            let began = Instant::now();
            call(&channel, "Good").await.unwrap();
            assert!(began.elapsed().is_zero());
        });
        assert_eq!(world.take(), ["1 1 2+", "refresh+ login+"]);
    }
}

#[tokio::test(start_paused = true)]
async fn claims_that_cannot_be_had_cost_other_calls_neither_the_login_nor_a_wait() {
    use RefreshFailureAction::*;
    for (interactive, policy) in [(true, FallbackToOtp), (true, Raise), (false, FallbackToOtp)] {
        let set_up = |state: &mut State| {
            (state.interactive, state.refuses) = (interactive, vec!["refresh+", "login+"]);
        };
        let (world, channel) = World::with(set_up, |own| own.policy(policy), |own| own).await;
        world.want_claims(0);
        for _ in 0..10 {
            for result in join_all((0..2).map(|_| call(&channel, "Strict"))).await {
                let status = result.unwrap_err();
                assert_eq!(status.metadata().get("www-authenticate").unwrap(), &wants_claims());
            }
            sleep(Duration::from_secs(3)).await;
        }
        let [_, asked] = world.take();
        // Each refresh that gives a token follows one try with the claims.
        let count = |grant| asked.split(' ').filter(|&own| own == grant).count();
        assert!(count("refresh") <= 15 && count("refresh+") <= count("refresh"), "{asked}");
        if interactive {
            assert_eq!(asked.matches("login").count(), usize::from(policy != Raise), "{asked}");
        }

        let issued = world.state().issued;
        world.want_claims(issued);
        let began = Instant::now();
        call(&channel, "Good").await.unwrap();
        assert_eq!(world.take()[1], "refresh");
        assert!(began.elapsed() < Duration::from_secs(2));
    }
}

#[tokio::test(start_paused = true)]
async fn a_declined_challenge_does_not_put_off_the_prompt_for_a_dead_login() {
    let (world, channel) = World::start(|state| {
        (state.interactive, state.refuses) = (true, vec!["refresh+", "login+"]);
    })
    .await;
    world.want_claims(0);
    call(&channel, "Strict").await.unwrap_err();
    world.take();
    world.state().refuses.push("refresh");
    let issued = world.state().issued;
    world.want_claims(issued);
    call(&channel, "Good").await.unwrap();
    assert_eq!(world.take()[1], "refresh login");
}

#[tokio::test(start_paused = true)]
async fn a_person_who_declines_a_challenge_on_a_dead_login_is_not_asked_again() {
    let (world, channel) = World::start(|state| {
        (state.interactive, state.refuses) = (true, vec!["refresh", "refresh+", "login+"]);
    })
    .await;
    world.want_claims(0);
    let status = call(&channel, "Strict").await.unwrap_err();
    assert_eq!(kind(&status), Some(TokenErrorKind::Refused));
    assert_eq!(world.take()[1], "refresh+ login+ refresh");
}
