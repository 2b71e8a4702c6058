//! The refresh token grant (RFC 6749, section 6).

use serde_json::Value;

use super::client::Client;
use super::{grant, scope};
use crate::source::reply::Reply;
use crate::token::{
    CachedTokens, Facts, Names, SourceError, Target, TokenError, TokenErrorKind, unverified_claims,
};

/// What the source wants that its login has not been asked for. An entry with no record is trusted.
#[derive(Default)]
struct News {
    scopes: Names,
    /// If the audience is new: those that the login has served.
    other_audiences: Option<Names>,
    /// Every scope that the source or the login has a record of.
    familiar: Names,
}

impl News {
    fn new(held: &CachedTokens, wanted: &Target) -> Self {
        let records = held.access_tokens();
        let targets = || records.iter().flat_map(|record| &record.facts().target);
        if records.is_empty() {
            return Self::default();
        }
        let granted = records.iter().flat_map(|record| &record.facts().granted);
        let known: Names = targets().flat_map(|own| &own.scopes).chain(granted).cloned().collect();
        let other_audiences = (!targets().any(|own| own.audiences == wanted.audiences))
            .then(|| targets().flat_map(|own| own.audiences.clone()).collect());
        Self { scopes: &wanted.scopes - &known, other_audiences, familiar: &known | &wanted.scopes }
    }

    fn is_empty(&self) -> bool {
        self.scopes.is_empty() && self.other_audiences.is_none()
    }

    /// Why `token` is not what was wanted, though `reply` gave it with no error.
    fn unmet(&self, wanted: &Target, token: Option<&str>, reply: &Value) -> Option<String> {
        let denied = Vec::from_iter(scope::denied(&self.scopes, &self.familiar, reply));
        if !denied.is_empty() {
            return Some(format!("the login lacks the scope `{}`", denied.join(" ")));
        }
        let (others, aud) = (self.other_audiences.as_ref()?, &unverified_claims(token?)?["aud"]);
        let aud = aud.as_array().map_or(std::slice::from_ref(aud), Vec::as_slice);
        let has = |names: &Names| aud.iter().filter_map(Value::as_str).any(|a| names.contains(a));
        let is_ignored = !wanted.audiences.is_empty()
            && !has(&wanted.audiences)
            && (others.is_empty() || has(others));
        is_ignored.then(|| "the login gives tokens for another audience only".to_owned())
    }
}

impl Client {
    /// Entra and Okta need the scope, and others refuse one that they did not grant. So it is sent,
    /// and a refusal that it may have caused is followed by a request without it.
    pub(super) async fn refresh(
        &self,
        token: &str,
        held: &CachedTokens,
        claims: Option<&str>,
    ) -> Result<CachedTokens, SourceError> {
        let (wanted, before) = (&self.purpose.target, held.facts());
        let news = News::new(held, wanted);
        let tried = scope::without(&self.config.scope, &before.withheld);
        let fields = [("grant_type", "refresh_token"), ("refresh_token", token), ("scope", &tried)];
        let mut sent = scope::split(&tried);
        let mut reply = self.ask(&fields[..if sent.is_empty() { 2 } else { 3 }], claims).await?;
        if !sent.is_empty()
            && news.scopes.is_empty()
            && self.may_be_about_scope(&reply, sent.is_subset(&before.granted))
        {
            tracing::debug!("the refresh was refused; trying it without the scope");
            reply = self.ask(&fields[..2], claims).await?;
            sent.clear();
        }
        if let Err(error) = self.check_refresh(&reply) {
            // The login may be alive, and just not reach that far.
            return Err(match error.kind() == TokenErrorKind::Refused && !news.is_empty() {
                true => reply.error(SourceError::probably_rejected, &grant::words(&reply)),
                false => error,
            });
        }

        let tokens = grant::tokens(&reply, self.config.use_id_token)?;
        let refuse = |why: &str| reply.error(SourceError::probably_rejected, why);
        let mut facts = Facts {
            granted: scope::named(&reply.json).unwrap_or_else(|| &sent | &before.granted),
            withheld: &wanted.scopes
                - &(&sent - &scope::denied(&sent, &wanted.scopes, &reply.json)),
            ..Facts::default()
        };
        let lack = if tokens.id_token().is_empty() {
            // Okta gives an ID token only if asked. So the next refresh sends what this reply granted.
            let mut may_pass = false;
            if sent.is_empty() && held.serves(Some(&self.purpose)) {
                facts.withheld = scope::unnamed(&wanted.scopes, &reply.json);
                let next = scope::without(&self.config.scope, &facts.withheld);
                may_pass = !next.is_empty() && next != tried;
            }
            let why = grant::missing(self.config.use_id_token);
            Some(if may_pass { reply.outage(why) } else { refuse(why) })
        } else if sent.is_empty()
            && !tried.is_empty()
            && scope::is_other_api(&before.granted, &facts.granted)
        {
            (facts.granted, facts.withheld) = (before.granted.clone(), before.withheld.clone());
            Some(refuse("the login no longer gives tokens for these scopes"))
        } else {
            let access_token = Some(tokens.id_token()).filter(|_| !self.config.use_id_token);
            news.unmet(wanted, access_token, &reply.json).map(|why| refuse(&why))
        };
        let refresh_token = tokens.refresh_token().unwrap_or(token).to_owned();
        Ok(match lack {
            Some(lack) => tokens.with_facts(facts).with_refresh_token(refresh_token).lacking(lack),
            None => tokens.with_facts(facts),
        })
    }

    fn check_refresh(&self, reply: &Reply) -> Result<(), SourceError> {
        let config = &self.config;
        grant::check_refresh(
            reply,
            config.client_secret.is_some() || config.client_assertion.is_some(),
        )
    }

    /// An outage never is: the provider may have spent the token.
    fn may_be_about_scope(&self, reply: &Reply, was_granted: bool) -> bool {
        let Err(error) = self.check_refresh(reply).map_err(TokenError::from) else { return false };
        match error.kind() {
            _ if grant::blames_audience(reply) => false,
            TokenErrorKind::Refused => !was_granted || error.is_inferred_refusal(),
            TokenErrorKind::Misconfigured => {
                grant::error_code(reply).is_some_and(|code| code != "invalid_client")
            }
            _ => false,
        }
    }
}
