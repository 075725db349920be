//! A connection to one shard of one node. Unlike the client, it has no thread, never retries and
//! never moves to another node.

use std::io::{self, Read, Write};
use std::net::TcpStream;
use std::time::Duration;

use anyhow::{Context, Result, bail};
use rota_engine::local::LocalCluster;
use rota_wire::limits::FRAME_BYTES_MAX;
use rota_wire::protocol::{
    Answer, BatchBuilder, ClusterId, Command, Found, Frame, Message, Origin, Preamble, Request,
    Response, Role, Verdict,
};
use rota_wire::{NodeId, Offset, ShardId, ShardStatus};

/// A connection that blocks.
#[derive(Debug)]
pub struct Direct {
    /// For bytes that no method would send.
    pub socket: TcpStream,
    last_query_id: u64,
}

impl Direct {
    /// Connects, and gives the node's first response too. No call waits longer than `patience`
    /// for a byte to move.
    pub fn dial(address: &str, shard: ShardId, patience: Duration) -> Result<(Self, Response)> {
        let mut socket = TcpStream::connect(address)?;
        socket.set_nodelay(true)?;
        socket.set_read_timeout(Some(patience))?;
        socket.set_write_timeout(Some(patience))?;
        let preamble = Preamble {
            guards: Default::default(),
            role: Role::Client,
            cluster: ClusterId::ANY,
            shard,
        };
        socket.write_all(&preamble.encode())?;
        let direct = Self {
            socket,
            last_query_id: 0,
        };
        let first = direct.receive()?;
        Ok((direct, first))
    }

    /// Connects, and fails unless the node takes the connection.
    pub fn open(
        cluster: &LocalCluster,
        node: NodeId,
        shard: ShardId,
        patience: Duration,
    ) -> Result<Self> {
        let dialled = Self::dial(&cluster.client_address(node), shard, patience);
        match dialled.with_context(|| format!("cannot connect to node {node}"))? {
            (direct, Response::Topology(_)) => Ok(direct),
            (_, other) => bail!("node {node} turned a connection away: {other:?}"),
        }
    }

    /// Sends a batch.
    pub fn send(&mut self, batch: BatchBuilder, origin: Origin) -> Result<()> {
        let request = Request::Batch(batch.finish(origin));
        Ok(self.socket.write_all(&request.to_frame().encode())?)
    }

    /// The next response.
    pub fn receive(&self) -> Result<Response> {
        let frame = read_frame(&self.socket).context("no response came")?;
        Ok(Response::from_frame(frame)?)
    }

    /// The next reply to a write.
    pub fn verdict(&self) -> Result<Verdict> {
        loop {
            match self.receive()? {
                Response::Written(_, verdict) => return Ok(verdict),
                Response::Topology(_) | Response::Working => {}
                other => bail!("a write was answered with {other:?}"),
            }
        }
    }

    /// Passes a write that changes nothing through the log.
    pub fn probe(&mut self) -> Result<()> {
        let nonce = fastrand::u64(..);
        self.send(BatchBuilder::default(), Origin::Probe { nonce })?;
        self.verdict().map(drop)
    }

    /// The node's view of the shard.
    pub fn status(&mut self) -> Result<ShardStatus> {
        (self.socket).write_all(&Request::Status.to_frame().encode())?;
        loop {
            match self.receive()? {
                Response::Status(status) => return Ok(*status),
                Response::Topology(_) => {}
                other => bail!("a request for the status was answered with {other:?}"),
            }
        }
    }

    /// Sends queries, and does not wait for their answers.
    pub fn ask<'a>(
        &mut self,
        commands: impl IntoIterator<Item = Command<'a, [&'a [u8]; 0]>>,
    ) -> Result<()> {
        let mut batch = BatchBuilder::default();
        commands.into_iter().for_each(|command| batch.push(command));
        self.last_query_id += 1;
        let id = self.last_query_id;
        self.send(batch, Origin::Query { id })
    }

    /// The next answer to a query.
    pub fn answer(&self) -> Result<Answer> {
        loop {
            match self.receive()? {
                Response::Answer(answer) => return Ok(answer),
                Response::Topology(_) => {}
                other => bail!("a query was answered with {other:?}"),
            }
        }
    }

    /// A key's value.
    pub fn get(&mut self, key: &str) -> Result<Option<Vec<u8>>> {
        let key = key.as_bytes();
        self.ask([Command::Get { key }])?;
        let answer = self.answer()?;
        match answer.found[..] {
            [Found::Value] => Ok(Some(answer.bytes.bytes().to_vec())),
            [Found::Nothing] => Ok(None),
            _ => bail!("a get found {:?}", answer.found),
        }
    }

    /// Shows `visit` each record from `from` to the stream's end.
    pub fn read(
        &mut self,
        stream: &str,
        mut from: Offset,
        mut visit: impl FnMut(Offset, &[u8]) -> Result<()>,
    ) -> Result<()> {
        loop {
            self.ask([Command::Read {
                stream: stream.as_bytes(),
                from,
                limit: u32::MAX,
                wait: false,
            }])?;
            let answer = self.answer()?;
            let end = match answer.found[..] {
                [Found::Nothing] => return Ok(()),
                [
                    Found::Records {
                        first, count, end, ..
                    },
                ] if first == from && (count > 0 || from >= end) => end,
                _ => bail!("a read from offset {from} found {:?}", answer.found),
            };
            let mut start = 0;
            for &stop in &answer.ends {
                visit(from, &answer.bytes.bytes()[start..stop as usize])?;
                (start, from) = (stop as usize, Offset(from.0 + 1));
            }
            if from >= end {
                return Ok(());
            }
        }
    }
}

/// Reads one frame, and not a byte more.
pub fn read_frame(mut socket: &TcpStream) -> io::Result<Frame> {
    let mut header = [0; Frame::HEADER_BYTES];
    socket.read_exact(&mut header)?;
    let mut frame = header.to_vec();
    let length = Frame::length(&header, FRAME_BYTES_MAX).map_err(io::Error::other)?;
    frame.resize(length, 0);
    socket.read_exact(&mut frame[Frame::HEADER_BYTES..])?;
    Frame::decode(frame.into()).map_err(io::Error::other)
}
