//! The demo's scheduler, workers and gateway. They run the code of their commands, and talk to
//! each other only through their ports.

use std::{collections::BTreeMap, net::SocketAddr, path::Path, time::Duration};

use anyhow::{Context, ensure};
use tokio::time::{Instant, sleep};
use tokio_util::{sync::CancellationToken, task::AbortOnDropHandle};

use crate::{
    api::{Chunk, GetStatusRequest, GetStatusResponse, admin_service_client::AdminServiceClient},
    cli::{chunks::Catalog, shared::listen::ListenArgs},
    client::{Connection, Router, Worker, paging::page},
    data::{
        gateway,
        reads::Caller,
        worker::{self, Peers},
    },
    net::client_tls::ClientTls,
    scheduler::{server::Server, settings::Settings},
    source::Source,
};

pub const WORKERS: [&str; 6] = ["w1", "w2", "w3", "w4", "w5", "w6"];

const ANY_PORT: SocketAddr =
    SocketAddr::new(std::net::IpAddr::V4(std::net::Ipv4Addr::LOCALHOST), 0);
const POLL_INTERVAL: Duration = Duration::from_millis(100);
/// How long the cluster may go without a new copy before it has settled.
const PATIENCE: Duration = Duration::from_secs(60);

pub struct Herd {
    pub address: SocketAddr,
    pub http_address: SocketAddr,
    pub gateway_url: String,
    pub s3_url: String,
    connection: Connection,
    workers: BTreeMap<&'static str, AbortOnDropHandle<Result<(), worker::Error>>>,
    services: AbortOnDropHandle<anyhow::Result<()>>,
    stop: CancellationToken,
}

impl Herd {
    /// Everything that it writes goes under `scratch`.
    pub async fn start(source: &Source, scratch: &Path) -> anyhow::Result<Self> {
        let stop = CancellationToken::new();
        let server = Server::bind(settings(scratch))?;
        let (address, http_address) = (server.address(), server.http_address());
        let connect = || Connection::new(&address.to_string());

        let caller = Caller::new(&ClientTls::default(), None)?;
        let mut workers = BTreeMap::new();
        for id in WORKERS {
            let port = ListenArgs::default().bind(ANY_PORT)?;
            let identity = Worker::builder(id, port.0.address().to_string());
            let mut options = worker::Options::new(source.clone(), scratch.join(id));
            options.peers = Some(Peers { caller: caller.clone(), zone: None });
            let work = worker::Node::open(options).await?.run(
                identity,
                connect()?,
                port,
                CancellationToken::new(),
            );
            workers.insert(id, AbortOnDropHandle::new(tokio::spawn(work)));
        }

        let port = ListenArgs::default().bind(ANY_PORT)?;
        let s3_listener = ListenArgs::default().listen(ANY_PORT)?;
        let (gateway_url, s3_url) = (port.0.url(), s3_listener.url());
        let options = gateway::Options::new(caller, Some(source.clone()));
        let (router, s3_port) =
            (Router::start_with_content(connect()?), (s3_listener, Default::default()));
        let gateway = gateway::run(router, options, port, Some(s3_port), stop.clone());
        let scheduler = server.run(stop.clone());
        let services = tokio::spawn(async { Ok(tokio::join!(scheduler, gateway).0?) });
        let (connection, services) = (connect()?, AbortOnDropHandle::new(services));
        Ok(Self { address, http_address, gateway_url, s3_url, connection, workers, services, stop })
    }

    pub fn connection(&self) -> Connection {
        self.connection.clone()
    }

    /// Adds `chunks`, waits until the workers hold them, and returns the number of copies.
    pub async fn place(&self, chunks: &[Chunk]) -> anyhow::Result<u64> {
        let all_there =
            |status: &GetStatusResponse| status.connected_workers as usize == WORKERS.len();
        self.until(all_there).await.context("the workers did not start")?;
        let mut catalog = Catalog::new(self.connection());
        let mut chunks = chunks.iter().cloned();
        while chunks.len() > 0 {
            catalog
                .add(&page(&mut chunks, |chunk| chunk.id.len() + chunk.sha256.len()), false)
                .await?;
        }
        let placed = self.until(|status| status.settled && status.unavailable_chunks == 0).await;
        Ok(placed.context("the chunks were not all placed")?.replicas)
    }

    /// Closes every connection of a worker at once, with no word to anybody.
    pub async fn kill(&mut self, id: &str) {
        if let Some(worker) = self.workers.remove(id) {
            worker.abort();
            // It can only have been cancelled.
            let _ = worker.await;
        }
    }

    pub async fn stop(mut self) -> anyhow::Result<()> {
        for id in WORKERS {
            self.kill(id).await;
        }
        self.stop.cancel();
        self.services.await?
    }

    async fn until(
        &self,
        holds: impl Fn(&GetStatusResponse) -> bool,
    ) -> anyhow::Result<GetStatusResponse> {
        let mut admin = AdminServiceClient::new(self.connection());
        let (mut copies, mut moved) = (0, Instant::now());
        loop {
            let status = admin.get_status(GetStatusRequest::default()).await?.into_inner();
            if holds(&status) {
                return Ok(status);
            }
            if status.replicas != copies {
                (copies, moved) = (status.replicas, Instant::now());
            }
            ensure!(moved.elapsed() < PATIENCE, "nothing is moving. {}", status.warnings.join(" "));
            sleep(POLL_INTERVAL).await;
        }
    }
}

/// The defaults, with minutes turned into seconds.
fn settings(scratch: &Path) -> Settings {
    let mut settings = Settings {
        listen: ANY_PORT,
        http_listen: ANY_PORT,
        data_dir: scratch.join("scheduler"),
        epoch: Duration::from_secs(2),
        ..Settings::default()
    };
    settings.membership.restart_grace = Duration::from_secs(5);
    settings.delivery.drop_delay = Duration::from_secs(1);
    settings
}
