//! What becomes of a refresh token whose secret is right.

use crate::issuer::database::{Millis, Record};

#[derive(Debug, PartialEq, Eq)]
pub(super) enum Ruling<'a> {
    /// It is the session's newest, and live.
    Renew,
    /// It was replaced a moment ago by a token that nobody has used: the reply may have been lost.
    Repeat {
        successor: &'a str,
        salt: &'a str,
    },
    /// It was replaced, so two parties have it.
    Reused,
    Revoked,
    Expired,
}

pub(super) fn judge(token: &Record, now: Millis, grace: Millis) -> Ruling<'_> {
    let ended = token.has_ended();
    match (&token.replaced, &token.successor_salt) {
        (Some((at, successor)), Some(salt)) if grace > 0 && now - at <= grace => {
            if ended {
                Ruling::Revoked
            } else {
                Ruling::Repeat { successor, salt }
            }
        }
        (Some(_), _) => Ruling::Reused,
        (None, _) if ended => Ruling::Revoked,
        (None, _) if token.expires_at <= now => Ruling::Expired,
        (None, _) => Ruling::Renew,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_token_is_live_until_its_expiry() {
        let token = Record { expires_at: 100, ..Record::default() };
        assert_eq!([judge(&token, 99, 0), judge(&token, 100, 0)], [Ruling::Renew, Ruling::Expired]);
        assert_eq!(judge(&Record { outdated: true, ..token }, 99, 0), Ruling::Revoked);
    }

    #[test]
    fn grace_covers_a_recent_rotation_with_an_unused_successor() {
        let used = Record { replaced: Some((100, "next".into())), ..Record::default() };
        let unused = Record { successor_salt: Some("salt".into()), ..used.clone() };
        assert_eq!(judge(&unused, 110, 10), Ruling::Repeat { successor: "next", salt: "salt" });
        for (token, now, grace) in [(&unused, 111, 10), (&unused, 100, 0), (&used, 101, 10)] {
            assert_eq!(judge(token, now, grace), Ruling::Reused);
        }
        assert_eq!(judge(&Record { outdated: true, ..unused }, 110, 10), Ruling::Revoked);
    }
}
