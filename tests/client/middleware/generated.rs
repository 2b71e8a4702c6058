//! The middleware inside a client of the kind that `openapi-generator` writes with `supportMiddleware`.

use reqwest::multipart::Form;
use reqwest_middleware::{ClientBuilder, ClientWithMiddleware};
use tonic_reauth::BoxError;

use super::site::Rest;

struct Configuration {
    base_path: String,
    client: ClientWithMiddleware,
    bearer_access_token: Option<String>,
}

impl Default for Configuration {
    fn default() -> Self {
        let client = ClientBuilder::new(reqwest::Client::new()).build();
        Self { base_path: String::new(), client, bearer_access_token: None }
    }
}

/// Like a generated operation, it builds its request first, and gives no way to add an extension.
async fn upload_note(configuration: &Configuration, text: &str) -> Result<String, BoxError> {
    let mut request = configuration.client.post(format!("{}/notes", configuration.base_path));
    if let Some(token) = &configuration.bearer_access_token {
        request = request.bearer_auth(token);
    }
    let request = request.multipart(Form::new().text("text", text.to_owned())).build()?;
    Ok(configuration.client.execute(request).await?.error_for_status()?.text().await?)
}

#[tokio::test]
async fn its_operations_outlast_a_revocation() {
    let Rest { grpc, site, client, .. } = Rest::new().await;
    let configuration = Configuration { base_path: site.url.clone(), client, ..Default::default() };
    for text in ["first", "second"] {
        grpc.auth.revoke_tokens();
        assert!(upload_note(&configuration, text).await.unwrap().contains(text));
        assert_eq!(site.served(), ["POST /not with a token"]);
    }
}
