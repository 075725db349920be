//! Unary gRPC calls, any number at once on one connection, and the little of protocol buffers that
//! etcd's messages need.

use std::thread;
use std::time::Duration;

use anyhow::{Context, Result, bail};
use bytes::Bytes;
use crossbeam::channel;
use h2::client::SendRequest;
use tokio::net::TcpStream;
use tokio::runtime::{Builder, Handle};
use tokio::sync::oneshot;

const CALL_TIMEOUT: Duration = Duration::from_secs(15);
const WINDOW_BYTES: u32 = 64 << 20;

/// A flag and a length come before each message.
const PREFIX_BYTES: usize = 5;

/// A connection, with a thread of its own.
pub struct Channel {
    address: String,
    runtime: Handle,
    requests: SendRequest<Bytes>,
    /// Dropping it ends the thread.
    _alive: oneshot::Sender<()>,
}

impl Channel {
    pub fn connect(address: &str) -> Result<Self> {
        let runtime = Builder::new_current_thread().enable_io().build()?;
        let (requests, connection) = runtime.block_on(async {
            let socket = TcpStream::connect(address).await?;
            socket.set_nodelay(true)?;
            let mut builder = h2::client::Builder::new();
            builder
                .initial_window_size(WINDOW_BYTES)
                .initial_connection_window_size(WINDOW_BYTES);
            anyhow::Ok(builder.handshake(socket).await?)
        })?;
        runtime.spawn(connection);
        let (alive, dropped) = oneshot::channel();
        let channel = Self {
            address: address.to_owned(),
            runtime: runtime.handle().clone(),
            requests,
            _alive: alive,
        };
        thread::Builder::new()
            .name("grpc".into())
            .spawn(move || runtime.block_on(dropped))?;
        Ok(channel)
    }

    /// Starts a call, whose reply goes to `done` on the connection's thread.
    pub fn send(
        &self,
        method: &str,
        message: Message,
        done: impl FnOnce(Result<Vec<u8>>) + Send + 'static,
    ) {
        let uri = format!("http://{}/etcdserverpb.{method}", self.address);
        let requests = self.requests.clone();
        self.runtime
            .spawn(async move { done(exchange(requests, uri, message).await) });
    }

    pub fn call(&self, method: &str, message: Message) -> Result<Vec<u8>> {
        let (sender, reply) = channel::bounded(1);
        self.send(method, message, move |outcome| _ = sender.send(outcome));
        reply
            .recv_timeout(CALL_TIMEOUT)
            .context("etcd does not answer")?
    }
}

async fn exchange(requests: SendRequest<Bytes>, uri: String, message: Message) -> Result<Vec<u8>> {
    let request = http::Request::post(uri).header("content-type", "application/grpc");
    let (response, mut body) = requests
        .ready()
        .await?
        .send_request(request.body(())?, false)?;
    body.send_data(message.finish(), true)?;
    let (head, mut body) = response.await?.into_parts();
    let mut reply = Vec::new();
    while let Some(chunk) = body.data().await.transpose()? {
        body.flow_control().release_capacity(chunk.len())?;
        reply.extend_from_slice(&chunk);
    }
    // A call that fails at once has its status in the head.
    let status = body.trailers().await?.unwrap_or(head.headers);
    if status.get("grpc-status").is_none_or(|code| code != "0") || reply.len() < PREFIX_BYTES {
        let reason = status
            .get("grpc-message")
            .and_then(|text| text.to_str().ok());
        bail!(
            "etcd refused a call: {}",
            reason.unwrap_or("it gave no reason")
        );
    }
    Ok(reply.split_off(PREFIX_BYTES))
}

/// A request whose fields are all bytes.
pub struct Message(Vec<u8>);

impl Message {
    pub fn new() -> Self {
        Self(vec![0; PREFIX_BYTES])
    }

    pub fn with(mut self, number: u8, bytes: &[u8]) -> Self {
        self.0.reserve(bytes.len() + 16);
        self.0.push(number << 3 | 2);
        let mut length = bytes.len();
        while length >= 0x80 {
            self.0.push(length as u8 | 0x80);
            length >>= 7;
        }
        self.0.push(length as u8);
        self.0.extend_from_slice(bytes);
        self
    }

    fn finish(mut self) -> Bytes {
        let length = (self.0.len() - PREFIX_BYTES) as u32;
        self.0[1..PREFIX_BYTES].copy_from_slice(&length.to_be_bytes());
        self.0.into()
    }
}

/// A field that holds a number, or else bytes.
pub struct Field<'a> {
    pub number: u64,
    pub value: u64,
    pub bytes: &'a [u8],
}

/// A message's fields, up to the first that is malformed or of another type.
pub fn fields(mut message: &[u8]) -> impl Iterator<Item = Field<'_>> {
    std::iter::from_fn(move || {
        let (tag, value) = (varint(&mut message)?, varint(&mut message)?);
        let bytes = match tag & 7 {
            0 => &[],
            2 => message.split_off(..value as usize)?,
            _ => return None,
        };
        let number = tag >> 3;
        Some(Field {
            number,
            value,
            bytes,
        })
    })
}

/// A field that is left out is empty.
pub fn bytes_field(message: &[u8], number: u64) -> &[u8] {
    (fields(message).find(|field| field.number == number)).map_or(&[], |field| field.bytes)
}

/// A field that is left out is zero.
pub fn number_field(message: &[u8], number: u64) -> u64 {
    (fields(message).find(|field| field.number == number)).map_or(0, |field| field.value)
}

fn varint(bytes: &mut &[u8]) -> Option<u64> {
    let length = bytes.iter().take(10).position(|byte| *byte < 0x80)? + 1;
    let groups = bytes.split_off(..length)?.iter().rev();
    Some(groups.fold(0, |value, byte| value << 7 | u64::from(byte & 0x7f)))
}
