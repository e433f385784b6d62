//! Workers that speak the minimal protocol, each on a connection of its own, and download nothing.

use std::{collections::HashSet, time::Duration};

use chunkherd::{
    api::{
        Hello, Inventory, Report, SubscribeRequest, subscribe_request::Kind as Said,
        subscribe_response::Kind as Told, worker_service_client::WorkerServiceClient,
    },
    client::Connection,
};
use futures::{StreamExt, stream};
use tokio::{
    sync::{mpsc, watch},
    task::JoinHandle,
};
use tokio_stream::wrappers::UnboundedReceiverStream;

use crate::{Outcome, chunk, number};

/// Both as the bundled client's, under the default settings.
const CHUNKS_PER_PAGE: usize = 256;
const HEARTBEAT: Duration = Duration::from_millis(3333);

/// The numbers of the chunks that a worker holds.
pub type Disk = HashSet<u32>;

pub struct Fleet {
    workers: Vec<JoinHandle<Outcome<(Disk, usize)>>>,
    /// How many have been sent a fetch.
    fetching: watch::Sender<usize>,
    resumed: watch::Sender<bool>,
}

pub struct Ending {
    pub disks: Vec<Disk>,
    /// The fetches and drops that were sent.
    pub orders: usize,
}

impl Fleet {
    /// All at once. They answer no delta before [`resume`](Self::resume).
    pub fn connect(address: &str, disks: Vec<Disk>) -> Self {
        let (fetching, resumed) = (watch::Sender::new(0), watch::Sender::new(false));
        let start = |(at, disk)| {
            tokio::spawn(work(
                address.to_owned(),
                hello(at),
                disk,
                fetching.clone(),
                resumed.subscribe(),
            ))
        };
        Self { workers: disks.into_iter().enumerate().map(start).collect(), fetching, resumed }
    }

    pub async fn all_fetching(&self) -> Outcome {
        self.fetching.subscribe().wait_for(|&count| count == self.workers.len()).await?;
        Ok(())
    }

    pub fn resume(&self) {
        self.resumed.send_replace(true);
    }

    /// Waits for every stream to break.
    pub async fn ended(self) -> Outcome<Ending> {
        let mut ending = Ending { disks: Vec::new(), orders: 0 };
        for worker in self.workers {
            let (disk, orders) = worker.await??;
            ending.disks.push(disk);
            ending.orders += orders;
        }
        Ok(ending)
    }
}

pub fn hello(at: usize) -> Hello {
    message!(Hello {
        worker_id: format!("worker-{at}"),
        address: format!("http://worker-{at}:7090"),
        zone: format!("zone-{}", at % 3)
    })
}

async fn work(
    address: String,
    hello: Hello,
    mut disk: Disk,
    fetching: watch::Sender<usize>,
    mut resumed: watch::Receiver<bool>,
) -> Outcome<(Disk, usize)> {
    let (reports, outgoing) = mpsc::unbounded_channel();
    let pages =
        stream::iter(Vec::from_iter(disk.iter().copied())).map(chunk).chunks(CHUNKS_PER_PAGE);
    let pages = pages.map(|chunks| message!(Inventory { chunks }));
    let pages = pages.chain(stream::iter([message!(Inventory { last: true })]));
    let outgoing = tokio_stream::StreamExt::timeout_repeating(
        UnboundedReceiverStream::new(outgoing),
        tokio::time::interval(HEARTBEAT),
    );
    let messages = stream::iter([Said::Hello(hello)])
        .chain(pages.map(Said::Inventory))
        .chain(outgoing.map(|report| Said::Report(report.unwrap_or_default())))
        .map(|kind| message!(SubscribeRequest { kind: Some(kind) }));
    let mut client = WorkerServiceClient::new(Connection::new(&address)?);
    let mut incoming = client.subscribe(messages).await?.into_inner();

    let (mut orders, mut held_back) = (0, Vec::new());
    loop {
        tokio::select! {
            message = incoming.message() => match message.map(|message| message?.kind) {
                Ok(Some(Told::Delta(delta))) if delta.fetch.len() + delta.drop.len() > 0 => {
                    if orders == 0 {
                        fetching.send_modify(|count| *count += 1);
                    }
                    orders += delta.fetch.len() + delta.drop.len();
                    held_back.push(delta);
                }
                Ok(Some(_)) => {}
                Err(status) if status.code() == tonic::Code::DeadlineExceeded => {
                    eprintln!("a worker was cut off: {}", status.message());
                    return Err(status.into());
                }
                Ok(None) | Err(_) => return Ok((disk, orders)),
            },
            _ = async { resumed.wait_for(|&yes| yes).await.map(drop) }, if !held_back.is_empty() => {
                for delta in held_back.drain(..) {
                    let fetched: Vec<_> = delta.fetch.into_iter().map(|chunk| chunk.id).collect();
                    fetched.iter().try_for_each(|id| number(id).map(|n| _ = disk.insert(n)))?;
                    delta.drop.iter().try_for_each(|id| number(id).map(|n| _ = disk.remove(&n)))?;
                    // It fails only once the stream has broken, which the next read shows.
                    drop(reports.send(message!(Report { fetched, dropped: delta.drop })));
                }
            }
        }
    }
}
