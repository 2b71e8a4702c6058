//! What happened in one run, as the program, the server and the identity provider saw it.

use std::fmt::Write as _;
use std::sync::{Arc, Mutex, MutexGuard};

use tonic::Status;

use crate::clock;
use crate::judge::Breach;
use crate::plan::{Plan, REPLICAS};

/// A moment. Of two things that happen in one millisecond, the earlier has the lower `order`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct At {
    pub(crate) time: u64,
    pub(crate) order: usize,
}

/// Why a token was issued.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Occasion {
    Rejection,
    OtherRefresh,
    /// The program or another process got it, not the manager.
    Elsewhere,
}

#[derive(Clone, Debug)]
pub(crate) struct Token {
    pub(crate) user: u8,
    /// Logins are numbered in the order in which they begin.
    pub(crate) login: usize,
    pub(crate) occasion: Occasion,
    pub(crate) issued: At,
    pub(crate) known: [u64; REPLICAS],
    pub(crate) expires: u64,
    /// Its expiry, or its revocation.
    pub(crate) ends: u64,
    pub(crate) can_refresh: bool,
    pub(crate) has_claims: bool,
    /// A login has brought the claims, and not a refresh.
    pub(crate) is_from_login: bool,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Verdict {
    Unsent,
    Rejected,
    /// The server acted on it, and then the connection broke.
    BrokeOff,
    Served,
    /// The token is valid, and the server has said that no other would help.
    Denied,
    /// The server sent messages, and then rejected the token.
    Cut,
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct Attempt {
    pub(crate) call: usize,
    pub(crate) at: At,
    pub(crate) token: usize,
    pub(crate) verdict: Verdict,
}

/// What the caller saw of one of the plan's calls.
#[derive(Clone, Debug, Default)]
pub(crate) struct Seen {
    pub(crate) began: Option<At>,
    pub(crate) ended: Option<(At, Result<(), Status>)>,
    /// The numbers of a stream's messages, each with the count of gaps when it came.
    pub(crate) messages: Vec<(u32, u64)>,
}

#[derive(Default)]
pub(crate) struct Record {
    pub(crate) tokens: Vec<Token>,
    pub(crate) attempts: Vec<Attempt>,
    pub(crate) calls: Vec<Seen>,
    pub(crate) logouts: Vec<At>,
    /// When the program gave the manager other tokens or credentials.
    pub(crate) changes: Vec<At>,
    pub(crate) manual_refreshes: Vec<At>,
    /// When the source was asked to log in.
    pub(crate) logins: Vec<At>,
    /// When it refused a refresh token.
    pub(crate) refusals: Vec<At>,
    /// How often a refresh token was presented after it had bought tokens.
    pub(crate) spent_twice: u32,
    pub(crate) log: Vec<(u64, Option<usize>, String)>,
}

impl Record {
    /// Writes a line of the history, which concerns `call` or everyone.
    pub(crate) fn note(&mut self, call: Option<usize>, line: String) -> At {
        self.log.push((clock::now(), call, line));
        At { time: clock::now(), order: self.log.len() }
    }

    /// The set-up, and the last things that happened up to `breach`.
    pub(crate) fn story(&self, plan: &Plan, breach: &Breach) -> String {
        let bare = Plan { actions: Vec::new(), calls: Vec::new(), ..plan.clone() };
        let mut story = format!("  {}\n  {bare:?}\n", breach.detail);
        let whole = std::env::var_os("SIMULATION_HISTORY").is_some();
        let lines = self.log.iter().take(breach.at.order).enumerate().rev();
        let lines = lines.filter(|(index, (_, call, _))| {
            whole || call.is_none() || *call == breach.call || index + 10 > breach.at.order
        });
        let lines: Vec<_> = lines.take(if whole { usize::MAX } else { 40 }).collect();
        for (_, (time, call, line)) in lines.into_iter().rev() {
            let who = call.map(|call| format!("call {call} ")).unwrap_or_default();
            writeln!(story, "  {time:>7} {who}{line}").unwrap();
        }
        story
    }
}

/// What all parts of one run share.
#[derive(Clone)]
pub(crate) struct World {
    pub(crate) plan: Arc<Plan>,
    record: Arc<Mutex<Record>>,
}

impl World {
    pub(crate) fn new(plan: Plan) -> Self {
        let record = Record { calls: vec![Seen::default(); plan.calls.len()], ..Record::default() };
        Self { plan: Arc::new(plan), record: Arc::new(Mutex::new(record)) }
    }

    pub(crate) fn record(&self) -> MutexGuard<'_, Record> {
        self.record.lock().unwrap()
    }
}
