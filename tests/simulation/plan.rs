//! What one seed holds in store. All times are in milliseconds.
//!
//! Each seed switches on only some kinds of trouble, so that rare sequences of those kinds come up.

use fastrand::Rng;

/// Trouble starts before this.
pub(crate) const TROUBLE_ENDS: u64 = 40_000;
/// By now every trouble and back-off is over, and each method is called once more.
pub(crate) const LAST_CALLS: u64 = 140_000;
pub(crate) const END: u64 = LAST_CALLS + 30_000;
pub(crate) const REPLICAS: usize = 2;

/// How a login comes about.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Source {
    /// Each token is a login of its own, with the program's credentials.
    Service,
    /// The program's credentials buy a refresh token.
    Password,
    /// A person logs in, and gets a refresh token.
    Person,
    /// A person logs in for each token.
    PersonEachTime,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Method {
    Works,
    /// It rejects every token.
    Refuses,
    /// It sends messages, and then rejects every token.
    GreetsAndRefuses,
    /// It says of every valid token that no other would help.
    LacksScope,
    /// It challenges a token that was not asked for with the claims.
    WantsClaims,
}

/// How the server says that a token is not valid.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Wording {
    Plain,
    /// 403 or `PERMISSION_DENIED`, with `invalid_token`.
    Forbidden,
    /// With a challenge for claims, as Entra's resources do after a revocation.
    Claims,
    /// Over HTTP, with a redirect.
    LoginPage,
    /// Over HTTP, by closing the connection during an upload.
    Reset,
}

/// Which requests with claims the identity provider grants.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Grants {
    All,
    Logins,
    None,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Verb {
    Get,
    Post,
    PostStream,
    PutStream,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Trouble {
    /// Each replica learns this late of the tokens that are issued meanwhile.
    Lag([u64; REPLICAS]),
    /// The tokens that are issued meanwhile are unknown until it ends.
    KeyIsLate,
    /// The tokens that are issued meanwhile never work.
    RevokedAtIssue,
    RejectsAll,
    SourceIsDown,
    StoreIsDown,
    NoConnection,
    /// The server acts on a call, and then the connection breaks.
    BreaksOff,
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct Span {
    pub(crate) trouble: Trouble,
    pub(crate) from: u64,
    pub(crate) to: u64,
}

/// A number is the user who logs in.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Action {
    RevokeTokens,
    RevokeRefreshTokens,
    Refresh,
    Logout,
    LogoutAndSetTokens(u8),
    SetTokens(u8),
    SetCredentials(u8),
    LoginElsewhere(u8),
    LogoutElsewhere,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Kind {
    Unary,
    ServerStream,
    ClientStream,
    Bidi,
    /// A reconnecting stream with a cursor.
    Resuming,
    /// A reconnecting stream with no cursor.
    HandOver,
    /// A plain HTTP request. All calls of its method are the same.
    Http(Verb),
}

impl Kind {
    pub(crate) fn is_upload(self) -> bool {
        matches!(self, Self::ClientStream | Self::Bidi)
    }

    pub(crate) fn is_http(self) -> bool {
        matches!(self, Self::Http(_))
    }

    pub(crate) fn reconnects(self) -> bool {
        matches!(self, Self::Resuming | Self::HandOver)
    }
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct Call {
    pub(crate) at: u64,
    pub(crate) method: usize,
    pub(crate) kind: Kind,
    pub(crate) no_replay: bool,
    pub(crate) timeout: Option<u64>,
}

#[derive(Clone, Debug)]
pub(crate) struct Plan {
    pub(crate) seed: u64,
    pub(crate) source: Source,
    pub(crate) source_takes: u64,
    pub(crate) person_takes: u64,
    pub(crate) server_takes: u64,
    pub(crate) jwts: bool,
    pub(crate) lifetime: u64,
    /// Whether a rejection comes after the response headers.
    pub(crate) headers_first: bool,
    /// Whether the server ends an open call when its token ends.
    pub(crate) cuts: bool,
    pub(crate) uploads_are_safe: bool,
    pub(crate) wording: Wording,
    pub(crate) grants: Grants,
    pub(crate) methods: Vec<Method>,
    pub(crate) spans: Vec<Span>,
    pub(crate) actions: Vec<(u64, Action)>,
    pub(crate) calls: Vec<Call>,
}

fn one_of<T: Copy>(random: &mut Rng, choices: &[T]) -> T {
    choices[random.usize(..choices.len())]
}

impl Plan {
    pub(crate) fn draw(seed: u64) -> Self {
        use {Method::*, Source::*};
        let random = &mut Rng::with_seed(seed);
        let challenges = [Works, LacksScope, WantsClaims];
        let odd = [&[Works][..], &[Works, Refuses], &[Refuses, GreetsAndRefuses], &challenges];
        let odd = one_of(random, &odd);
        let wordings = [Wording::Forbidden, Wording::Claims, Wording::LoginPage, Wording::Reset];
        let others = one_of(random, &[1, 2, 3, 20]);
        let mut plan = Self {
            seed,
            source: one_of(random, &[Service, Password, Password, Person, Person, PersonEachTime]),
            source_takes: one_of(random, &[0, 20, 300]),
            person_takes: one_of(random, &[200, 2000, 8000]),
            server_takes: one_of(random, &[1, 5, 20]),
            jwts: random.bool(),
            lifetime: one_of(random, &[15_000, 3_600_000, 3_600_000]),
            headers_first: random.u8(..4) == 0,
            cuts: random.u8(..4) > 0,
            uploads_are_safe: random.bool(),
            wording: if random.bool() { Wording::Plain } else { one_of(random, &wordings) },
            grants: one_of(random, &[Grants::All, Grants::All, Grants::Logins, Grants::None]),
            methods: [Works].into_iter().chain((0..others).map(|_| one_of(random, odd))).collect(),
            spans: Vec::new(),
            actions: Vec::new(),
            calls: Vec::new(),
        };
        // Things happen in knots, so that one call meets several.
        let knots: Vec<_> = (0..random.u8(1..6)).map(|_| random.u64(500..TROUBLE_ENDS)).collect();
        let spread = one_of(random, &[300, 2000, 8000]);
        let mut when = |random: &mut Rng| one_of(random, &knots) + random.u64(..spread);
        plan.draw_trouble(random, &mut when);
        plan.draw_actions(random, &mut when);
        plan.draw_calls(random, &mut when);
        plan.draw_transports(random);
        plan
    }

    fn draw_trouble(&mut self, random: &mut Rng, when: &mut impl FnMut(&mut Rng) -> u64) {
        use Trouble::*;
        let most = one_of(random, &[300, 1000, 4000]);
        let lag = [random.u64(..most), random.u64(..most)];
        let lag = Lag(if random.bool() { lag } else { [lag[0]; REPLICAS] });
        let kinds =
            [lag, KeyIsLate, RevokedAtIssue, RejectsAll, SourceIsDown, StoreIsDown, NoConnection];
        for trouble in kinds.into_iter().chain([BreaksOff]) {
            let (often, lengths) = match trouble {
                Lag(_) | KeyIsLate => (3, [2000, 8000, 30_000]),
                _ => (6, [500, 3000, 12_000]),
            };
            for _ in 0..if random.u8(..often) == 0 { random.u8(1..3) } else { 0 } {
                let longest = one_of(random, &lengths);
                let from = when(random).saturating_sub(200).max(400);
                self.spans.push(Span { trouble, from, to: from + random.u64(50..longest) });
            }
        }
    }

    fn draw_actions(&mut self, random: &mut Rng, when: &mut impl FnMut(&mut Rng) -> u64) {
        use Action::*;
        let mut kinds: Vec<fn(u8) -> Action> = vec![
            |_| RevokeRefreshTokens,
            |_| Refresh,
            |_| Refresh,
            |_| Logout,
            LogoutAndSetTokens,
            SetTokens,
            SetCredentials,
            LoginElsewhere,
        ];
        if self.source == Source::Person {
            kinds.push(|_| LogoutElsewhere);
        }
        kinds.retain(|_| random.u8(..3) == 0);
        if kinds.is_empty() || random.u8(..4) > 0 {
            kinds.push(|_| RevokeTokens);
        }
        for _ in 0..random.u8(..12) {
            self.actions.push((when(random), one_of(random, &kinds)(random.u8(..3))));
        }
        self.actions.sort_by_key(|&(at, _)| at);
    }

    fn draw_calls(&mut self, random: &mut Rng, when: &mut impl FnMut(&mut Rng) -> u64) {
        use Kind::*;
        let plain = |at, method| Call { at, method, kind: Unary, no_replay: false, timeout: None };
        self.calls.push(plain(0, 0));
        for _ in 0..one_of(random, &[4, 12, 30]) {
            let at = if random.bool() { when(random) } else { random.u64(..TROUBLE_ENDS) };
            self.calls.push(Call {
                at,
                method: if random.bool() { 0 } else { random.usize(..self.methods.len()) },
                kind: one_of(random, &[Unary, Unary, ServerStream, ClientStream, Bidi]),
                no_replay: random.u8(..8) == 0,
                timeout: (random.u8(..6) == 0).then(|| random.u64(50..6000)),
            });
        }
        if random.u8(..4) == 0 {
            let (start, method) = (when(random), random.usize(..self.methods.len()));
            let (count, apart) = one_of(random, &[(12, 0), (25, 20), (20, 400)]);
            self.calls.extend((0..count).map(|index| plain(start + index * apart, method)));
        }
        for _ in 0..one_of(random, &[0, 0, 1, 2]) {
            let method = if random.u8(..4) > 0 { 0 } else { random.usize(..self.methods.len()) };
            let kind = one_of(random, &[Resuming, HandOver]);
            self.calls.push(Call { kind, ..plain(random.u64(..10_000), method) });
        }
        let working = (0..self.methods.len()).filter(|&index| self.methods[index] == Method::Works);
        self.calls.extend(working.take(3).map(|method| plain(LAST_CALLS, method)));
    }

    fn draw_transports(&mut self, random: &mut Rng) {
        use Verb::*;
        let share = one_of(random, &[0, 0, 1, 2]);
        for (index, &method) in self.methods.iter().enumerate() {
            let kind = Kind::Http(one_of(random, &[Get, Post, PostStream, PutStream]));
            if random.u8(..2) < share && method != Method::GreetsAndRefuses {
                let calls = self.calls.iter_mut().filter(|call| call.method == index);
                calls.for_each(|call| call.kind = kind);
            }
        }
    }

    /// Whether a request that the server has cut off may be sent again.
    pub(crate) fn is_safe_to_repeat(&self, kind: Kind) -> bool {
        match kind {
            Kind::Http(Verb::PutStream) => true,
            Kind::Http(Verb::Post | Verb::PostStream) => self.uploads_are_safe,
            _ => false,
        }
    }

    pub(crate) fn spans_at(&self, at: u64) -> impl Iterator<Item = &Span> {
        self.spans.iter().filter(move |span| (span.from..span.to).contains(&at))
    }

    pub(crate) fn has(&self, trouble: Trouble, at: u64) -> bool {
        self.spans_at(at).any(|span| span.trouble == trouble)
    }

    /// When each replica knows a token that is issued `at`.
    pub(crate) fn known(&self, at: u64) -> [u64; REPLICAS] {
        std::array::from_fn(|replica| {
            let known = self.spans_at(at).map(|span| match span.trouble {
                Trouble::Lag(lags) => at + lags[replica],
                Trouble::KeyIsLate => span.to,
                Trouble::RevokedAtIssue => u64::MAX,
                _ => at,
            });
            known.max().unwrap_or(at)
        })
    }
}
