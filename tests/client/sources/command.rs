use std::time::Duration;

use tonic_reauth::TokenErrorKind::{Misconfigured, Unavailable};
use tonic_reauth::source::CommandSource;
use tonic_reauth::{Token, TokenError, TokenManager};

use crate::common::promptly;

async fn get(source: CommandSource) -> Result<Token, TokenError> {
    promptly(TokenManager::builder(source).build().get()).await
}

#[tokio::test]
async fn arguments_reach_the_program_as_they_are() {
    let text = "a b;$(echo c) * '\"";
    let token = get(CommandSource::new("printf").args(["%s\n", text])).await.unwrap();
    assert_eq!(token.expose(), text);
}

#[tokio::test]
async fn a_failure_names_the_program_and_quotes_none_of_its_output() {
    let shell = |script| CommandSource::new("sh").args(["-c", script]);
    let slow = shell("echo secret; exec sleep 60").timeout(Duration::from_millis(50));
    for (source, kind, message) in [
        (shell("echo secret; echo secret >&2; exit 3"), Unavailable, "`sh`: it failed"),
        (shell("true"), Unavailable, "it is empty"),
        (shell("yes secret | head -n 100000"), Unavailable, "more than a token"),
        (slow, Unavailable, "killed after 50ms"),
        (CommandSource::new("./no-such-program"), Misconfigured, "`./no-such-program`"),
    ] {
        assert!(!format!("{source:?}").contains("secret"));
        let error = get(source).await.unwrap_err();
        let shown = format!("{error:?}");
        assert!(
            error.kind() == kind && shown.contains(message) && !shown.contains("secret"),
            "{shown}"
        );
    }
}
