//! The same replicas as a plain HTTP server, and a request to them. The last middleware stands for the network.

use std::io;

use bytes::Bytes;
use futures_util::future::BoxFuture;
use futures_util::{StreamExt as _, stream};
use http::Extensions;
use http_body_util::BodyExt as _;
use reqwest::{Body, Request, Response, ResponseBuilderExt as _};
use reqwest_middleware::{ClientBuilder, ClientWithMiddleware, Error, Middleware, Next};
use tonic::metadata::MetadataMap;
use tonic::{Code, Status};
use tonic_reauth::{AuthMiddleware, BoxError, NoReplay, TokenError, TokenManager};

use crate::plan::{Call, Verb, Wording};
use crate::record::{Verdict, World};
use crate::{clock, server};

const ORIGIN: &str = "http://127.0.0.1:1";
const PARTS: [&[u8]; 2] = [&[1; 6000], &[2; 6000]];

pub(crate) fn client(world: &World, tokens: TokenManager) -> ClientWithMiddleware {
    let uploads_are_safe = world.plan.uploads_are_safe;
    let auth = AuthMiddleware::builder(tokens)
        .origin(ORIGIN)
        .classifier(|status, _| status == 401 || status == 302)
        .safe_to_repeat(move |_| uploads_are_safe);
    // A request that gets as far as this client finds no connection, and opens no socket.
    let refuse = |_| tower::service_fn(|_| async { Err::<_, BoxError>("refused".into()) });
    let client = reqwest::Client::builder().connector_layer(tower::layer::layer_fn(refuse));
    // Loading the system's certificates would take longer than a seed.
    #[cfg(any(feature = "cognito", feature = "jwks", feature = "oauth2"))]
    let client = client.tls_certs_only([]);
    let (client, auth) = auth.build(client).unwrap();
    ClientBuilder::new(client).with(auth).with(Server(world.clone())).build()
}

/// Makes the call `index`, and gives its end in gRPC's terms.
pub(crate) async fn send(
    client: &ClientWithMiddleware,
    index: usize,
    call: Call,
    verb: Verb,
) -> Result<(), Status> {
    // A segment with a digit would be taken for an id.
    let url = format!("{ORIGIN}/{}", (b'a' + call.method as u8) as char);
    let parts = stream::iter(PARTS).then(|part| async move {
        clock::sleep(1).await;
        Ok::<_, io::Error>(part)
    });
    let mut request = match verb {
        Verb::Get => client.get(url),
        Verb::Post => client.post(url).body(PARTS.concat()),
        Verb::PostStream => client.post(url).body(Body::wrap_stream(parts)),
        Verb::PutStream => client.put(url).body(Body::wrap_stream(parts)),
    };
    if call.no_replay {
        request = request.with_extension(NoReplay);
    }
    if let Some(timeout) = call.timeout {
        request = request.timeout(std::time::Duration::from_millis(timeout));
    }
    match request.header("x-call", index).send().await {
        Ok(response) if response.status().is_success() => Ok(()),
        Ok(response) => {
            let metadata = MetadataMap::from_headers(response.headers().clone());
            Err(Status::with_metadata(Code::Unauthenticated, response.status().as_str(), metadata))
        }
        Err(Error::Middleware(error)) if error.is::<TokenError>() => {
            Err(error.downcast::<TokenError>().unwrap().into())
        }
        Err(error) => Err(Status::unavailable(error.to_string())),
    }
}

struct Server(World);

impl Middleware for Server {
    fn handle<'a: 'f, 'b: 'f, 'c: 'f, 'f>(
        &'a self,
        mut request: Request,
        extensions: &'b mut Extensions,
        next: Next<'c>,
    ) -> BoxFuture<'f, Result<Response, Error>> {
        let (plan, (_, verdict, refusal)) =
            (&self.0.plan, server::decide(&self.0, request.headers()));
        let answered = clock::now() + plan.server_takes;
        Box::pin(async move {
            let reset = || Err(Error::middleware(io::Error::from(io::ErrorKind::ConnectionReset)));
            let says_why = refusal.metadata().contains_key("www-authenticate");
            let status = match (verdict, plan.wording) {
                (Verdict::Served, _) => 200,
                _ if refusal.code() == Code::PermissionDenied => 403,
                (_, Wording::LoginPage) if !says_why => 302,
                _ => 401,
            };
            let mut response = http::Response::builder().status(status).url(request.url().clone());
            response.headers_mut().unwrap().extend(refusal.metadata().clone().into_headers());
            let response = response.header("location", "/login").body(Bytes::new()).unwrap();
            let mut body = request.body_mut().take();
            if verdict != Verdict::Served
                && let Some(body) = &mut body
            {
                body.frame().await;
            }
            clock::sleep_until(answered).await;
            match (verdict, body) {
                (Verdict::Unsent, _) => return next.run(request, extensions).await,
                (Verdict::BrokeOff, _) => return reset(),
                (_, Some(_)) if status == 401 && !says_why && plan.wording == Wording::Reset => {
                    return reset();
                }
                (Verdict::Served, Some(body)) => {
                    assert_eq!(body.collect().await.unwrap().to_bytes(), PARTS.concat());
                }
                _ => {}
            }
            Ok(response.into())
        })
    }
}
