//! The claims that servers ask for, from a call's rejection to the refresh that tries for them.

use tokio::time::Instant;

use super::outcome::Outcome;
use super::prompts::PAUSES;
use crate::challenge::ClaimsChallenge;
use crate::token::{Token, Verdict};

#[derive(Default)]
pub(crate) struct Challenges {
    /// For the next refresh that a call starts.
    wanted: Option<ClaimsChallenge>,
    tried: Tried,
    last_prompt: Option<Box<Prompt>>,
}

/// Whether a refresh has tried for claims since the last token came.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
enum Tried {
    #[default]
    No,
    Yes,
    /// So the next refresh is an ordinary one, which the budget or a back-off pays for.
    InVain,
}

/// A prompt for claims. If it was in vain, it puts the next such prompt off, and no other.
struct Prompt {
    in_a_row: u32,
    ended: Instant,
    token: Option<Token>,
    /// Whether a server has challenged that token too.
    was_challenged: bool,
}

impl Prompt {
    fn was_in_vain(&self) -> bool {
        self.token.as_ref().is_none_or(|own| self.was_challenged && !own.has(Verdict::Helped))
    }
}

impl Challenges {
    pub(crate) fn want(&mut self, claims: &ClaimsChallenge, rejected: &Token) {
        self.wanted = Some(claims.clone());
        if let Some(last) = &mut self.last_prompt {
            last.was_challenged |= last.token.as_ref() == Some(rejected);
        }
    }

    pub(crate) fn begin_refresh(&mut self) -> Option<ClaimsChallenge> {
        self.wanted
            .take()
            .filter(|_| self.tried != Tried::InVain)
            .inspect(|_| self.tried = Tried::Yes)
    }

    pub(crate) fn note_ending(&mut self, outcome: &Outcome) {
        self.tried = match (outcome, self.tried) {
            (Outcome::Unmet(_), _) | (_, Tried::InVain) => Tried::InVain,
            _ => Tried::No,
        };
    }

    /// Returns whether claims had been tried for. A call that still lacks them will say so again.
    pub(crate) fn note_token(&mut self) -> bool {
        self.wanted = None;
        std::mem::take(&mut self.tried) != Tried::No
    }

    pub(crate) fn note_prompt(&mut self, token: Option<Token>, ended: Instant) {
        let in_a_row = self.vain_prompt().map_or(1, |last| last.in_a_row.saturating_add(1));
        self.last_prompt = Some(Box::new(Prompt { in_a_row, ended, token, was_challenged: false }));
    }

    /// The provider has ended the login. That explains the challenges to its tokens, so the last prompt was not
    /// in vain.
    pub(crate) fn note_login_ended(&mut self) {
        self.last_prompt.take_if(|last| last.token.is_some());
    }

    pub(crate) fn may_prompt(&self, now: Instant) -> bool {
        self.vain_prompt().is_none_or(|last| last.ended + PAUSES.delay(last.in_a_row) <= now)
    }

    fn vain_prompt(&self) -> Option<&Prompt> {
        self.last_prompt.as_deref().filter(|last| last.was_in_vain())
    }
}
