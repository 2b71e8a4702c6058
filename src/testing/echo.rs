use std::time::Duration;

use futures_util::stream::{self, BoxStream};
use futures_util::{StreamExt as _, TryStreamExt as _};
use tonic::{Request, Response, Status, Streaming};

use super::proto::{EchoReply, EchoRequest, echo_server};

type Reply<T> = Result<Response<T>, Status>;
type Replies = BoxStream<'static, Result<EchoReply, Status>>;

pub(super) struct Echo;

async fn echo(request: EchoRequest, index: usize) -> Result<EchoReply, Status> {
    if request.delay_ms > 0 {
        tokio::time::sleep(Duration::from_millis(request.delay_ms.into())).await;
    }
    Ok(EchoReply { text: request.text, index: index as u32 })
}

#[tonic::async_trait]
impl echo_server::Echo for Echo {
    type ServerStreamStream = Replies;
    type BidiStream = Replies;

    async fn unary(&self, request: Request<EchoRequest>) -> Reply<EchoReply> {
        echo(request.into_inner(), 0).await.map(Response::new)
    }

    async fn server_stream(&self, request: Request<EchoRequest>) -> Reply<Replies> {
        let request = request.into_inner();
        let indexes = stream::iter(0..request.repeat as usize);
        Ok(Response::new(indexes.then(move |index| echo(request.clone(), index)).boxed()))
    }

    async fn client_stream(&self, request: Request<Streaming<EchoRequest>>) -> Reply<EchoReply> {
        let texts =
            request.into_inner().and_then(|request| echo(request, 0)).map_ok(|reply| reply.text);
        Ok(Response::new(EchoReply { text: texts.try_collect().await?, index: 0 }))
    }

    async fn bidi(&self, request: Request<Streaming<EchoRequest>>) -> Reply<Replies> {
        let requests = request.into_inner().enumerate();
        let replies = requests.then(|(index, request)| async move { echo(request?, index).await });
        Ok(Response::new(replies.boxed()))
    }
}
