//! Guarantee 4: few refreshes that help no call, and one prompt for a call.

use super::{Findings, Judge, MINUTE};
use crate::plan::Method;
use crate::record::{At, Occasion, Verdict};

impl Judge<'_> {
    pub(super) fn thrift(&self, findings: &mut Findings) {
        for (index, token) in self.record.tokens.iter().enumerate() {
            for (within, most, rule) in [
                (2000, 8, "4: more than 8 refreshes in 2 seconds helped no call"),
                (MINUTE, 15, "4: more than 15 refreshes in a minute helped no call"),
            ] {
                let wasted = self.bought(token.issued, within).filter(|&own| !self.helped(own));
                if token.occasion == Occasion::Rejection && wasted.count() > most {
                    findings.add(rule, None, token.issued, format!("t{index}"));
                }
            }
        }

        let rejections = self.record.attempts.iter();
        let mut rejections = rejections.filter(|own| {
            matches!(own.verdict, Verdict::Rejected | Verdict::Cut | Verdict::BrokeOff)
        });
        if let Some(first) =
            self.record.tokens.iter().find(|own| own.occasion == Occasion::Rejection)
            && rejections.next().is_none_or(|own| first.issued < own.at)
        {
            findings.add("4: a refresh had no rejection before it", None, first.issued, "".into());
        }

        // Each prompt needs a call that has had none, or a refresh that the program asked for.
        // A stream makes one call after another.
        let mut unserved: Vec<_> =
            self.calls.iter().map(|call| (call.began, call.ended())).collect();
        unserved.extend(self.record.manual_refreshes.iter().map(|&at| (at, at)));
        unserved.sort_by_key(|&(_, ended)| ended);
        for (prompt, _) in self.prompts() {
            // The refresh may first wait for the store, or be refused, with claims and then without.
            let asked = |&(began, ended): &(At, At)| {
                began < prompt && prompt.time <= ended.time + 2 * self.plan.source_takes
            };
            let mut streams = self.calls.iter().filter(|call| call.plan.kind.reconnects());
            if streams.any(|call| asked(&(call.began, call.ended()))) {
                continue;
            }
            match unserved.iter().position(asked) {
                Some(index) => drop(unserved.remove(index)),
                None => findings.add("4: a call prompted twice", None, prompt, "".into()),
            }
        }
        if self.record.spent_twice > 0 {
            let end = At { time: u64::MAX, order: self.record.log.len() };
            findings.add("a refresh token was spent twice", None, end, "".into());
        }
    }

    /// The tokens that were fetched for a rejection `within` this time up to `at`. A change by the program
    /// starts the count over, as it ends any back-off.
    pub(super) fn bought(&self, at: At, within: u64) -> impl Iterator<Item = usize> {
        let changes = self.record.changes.iter().chain(&self.record.logouts);
        let change = changes.copied().filter(move |&change| change < at).max();
        (0..self.record.tokens.len()).filter(move |&index| {
            let token = &self.record.tokens[index];
            token.occasion == Occasion::Rejection
                && (change < Some(token.issued) && token.issued <= at)
                && token.issued.time + within > at.time
        })
    }

    /// Whether the token served a call that had been rejected, or a method whose last call had been.
    fn helped(&self, token: usize) -> bool {
        let attempts = &self.record.attempts;
        let mut served = attempts.iter().filter(|own| own.token == token);
        served.any(|attempt| {
            let call = &self.calls[attempt.call];
            let mut of_call = call.attempts.iter().filter(|own| own.at < attempt.at);
            let mut of_method = attempts
                .iter()
                .rev()
                .filter(|own| own.at < attempt.at && self.method_of(own) == call.plan.method);
            let was_rejected = |verdict| {
                verdict == Verdict::Rejected
                    || (verdict == Verdict::BrokeOff && call.plan.kind.is_http())
                    || (verdict, call.method) == (Verdict::Cut, Method::Works)
            };
            matches!(attempt.verdict, Verdict::Served | Verdict::Cut | Verdict::Denied)
                && (of_call.any(|own| was_rejected(own.verdict))
                    || of_method.next().is_some_and(|own| was_rejected(own.verdict)))
        })
    }
}
