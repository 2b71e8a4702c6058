//! `opentelemetry-otlp` exports to a collector that stands behind the mock server's gate.
//!
//! The recipe gives it a `Channel`, because its interceptor cannot wait for a token.

use std::sync::{Arc, Mutex};

use opentelemetry::trace::{Tracer, TracerProvider};
use opentelemetry_proto::tonic::collector::trace::v1::trace_service_server::*;
use opentelemetry_proto::tonic::collector::trace::v1::*;
use tonic::service::Routes;
use tonic::{Request, Response, Status};
use tonic_reauth::TokenManager;
use tonic_reauth::testing::{MockServer, RejectionShape};

use crate::within_a_minute;

mod recipe {
    include!(concat!(env!("OUT_DIR"), "/OpenTelemetry.rs"));
}

/// Keeps the name of each span.
#[derive(Clone, Default)]
struct Collector(Arc<Mutex<Vec<String>>>);

#[tonic::async_trait]
impl TraceService for Collector {
    async fn export(
        &self,
        request: Request<ExportTraceServiceRequest>,
    ) -> Result<Response<ExportTraceServiceResponse>, Status> {
        let resources = request.into_inner().resource_spans.into_iter();
        let spans = resources.flat_map(|it| it.scope_spans).flat_map(|scope| scope.spans);
        self.0.lock().unwrap().extend(spans.map(|span| span.name));
        Ok(Response::new(ExportTraceServiceResponse::default()))
    }
}

#[tokio::test]
async fn every_span_arrives_once_through_expiry_and_revocation() {
    let collector = Collector::default();
    let routes = Routes::new(TraceServiceServer::new(collector.clone()));
    let server = MockServer::start_with(routes).await.unwrap();
    let auth = server.auth();
    let tokens = TokenManager::builder(auth.source()).build();
    tokens.get().await.unwrap();
    let provider = recipe::traces(tokens, server.endpoint()).unwrap();
    let tracer = provider.tracer("test");

    let mut sent = Vec::new();
    use RejectionShape::*;
    for shape in [TrailersOnly, AfterHeaders, Http401] {
        auth.set_rejection_shape(shape);
        for end in ["expired", "revoked"] {
            auth.clear_history();
            if end == "expired" {
                auth.expire_tokens()
            } else {
                auth.revoke_tokens()
            }
            // More than one batch, and less than the exporter's queue holds.
            for index in 0..1500 {
                let name = format!("{shape:?}, {end}, {index}");
                tracer.in_span(name.clone(), |_| ());
                sent.push(name);
            }
            let provider = provider.clone();
            let flush = tokio::task::spawn_blocking(move || provider.force_flush());
            within_a_minute(flush).await.unwrap().unwrap();
            assert!(!auth.calls()[0].accepted(), "{shape:?}, {end}: the first export is rejected");
        }
    }
    tokio::task::spawn_blocking(move || provider.shutdown()).await.unwrap().unwrap();

    let received = collector.0.lock().unwrap();
    assert_eq!(received.len(), sent.len());
    assert!(*received == sent, "the spans arrive in order");
}
