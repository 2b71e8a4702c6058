//! Mistakes that a newcomer makes. `scripts/package` checks that the compiler's errors say each `//~`.

use tonic::transport::{Channel, Endpoint};
use tonic_reauth::*;
use tower::Layer;

fn a_source_as_the_provider(source: impl TokenSource) {
    AuthLayer::new(source); //~ `TokenManager::builder(source).build()`
}

fn text_as_the_provider() {
    AuthLayer::new("token"); //~ `&str` cannot provide tokens
}

fn a_bare_closure_as_the_source() {
    TokenManager::builder(async || "token"); //~ wrap it in `source_fn(...)`
}

fn a_source_that_gives_text() {
    source_fn(|_| async { Ok("token") }); //~ `Result<CachedTokens, SourceError>`, but it resolves to `Result<&str, _>`
}

fn a_blocking_store(builder: TokenManagerBuilder, store: impl store::SyncTokenStore) {
    builder.store(store, "me"); //~ wrap it in `BlockingStore::new(...)`
}

fn an_endpoint_as_the_channel(layer: AuthLayer, endpoint: Endpoint) {
    layer.layer(endpoint); //~ `Endpoint` is not a service that `AuthLayer` can wrap
}

fn a_store_whose_feature_is_off(_: Channel) {
    let _: store::FileStore; //~ gated behind the `file` feature
}

fn main() {}
