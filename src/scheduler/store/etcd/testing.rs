//! A one-member etcd for a test, on loopback.

use std::{
    net::TcpListener,
    process::Stdio,
    time::{Duration, Instant},
};

use etcd_client::Client;
use tempfile::TempDir;
use tokio::process::{Child, Command};

use super::{Election, Lease, Link, Options, Standing, Tail};
use crate::{
    net::{client_tls::ClientTls, dialer::Dialer},
    scheduler::store::Store,
};

/// Long enough that no test needs to renew its lease.
pub const TTL: Duration = Duration::from_secs(600);

pub struct Etcd {
    pub url: String,
    pub client: Client,
    _process: Child,
    _data: TempDir,
}

impl Etcd {
    pub async fn start(flags: &[&str]) -> Self {
        let ports = [(); 2].map(|()| TcpListener::bind("127.0.0.1:0").unwrap());
        let [url, peer] = ports.map(|port| format!("http://{}", port.local_addr().unwrap()));
        let data = tempfile::tempdir().unwrap();
        let process = Command::new("etcd")
            .args(["--listen-client-urls", &url, "--advertise-client-urls", &url])
            .args(["--listen-peer-urls", &peer, "--initial-advertise-peer-urls", &peer])
            .args(["--initial-cluster", &format!("default={peer}"), "--data-dir", "data"])
            .args(flags)
            .current_dir(&data)
            .stderr(Stdio::null())
            .kill_on_drop(true)
            .spawn()
            .expect("etcd is on the PATH");
        let mut client = Client::connect([&url], None).await.unwrap();
        let started = Instant::now();
        while client.get("any", None).await.is_err() {
            assert!(started.elapsed() < Duration::from_secs(60), "etcd did not start");
            tokio::time::sleep(Duration::from_millis(20)).await;
        }
        Self { url, client, _process: process, _data: data }
    }

    pub async fn win(&self) -> Lease {
        match self.election("a:1", TTL).stand().await.unwrap() {
            Standing::Won(lease) => lease,
            Standing::Lost(leader) => panic!("{leader:?} leads"),
        }
    }

    pub async fn lead(&self) -> (Lease, Store) {
        let lease = self.win().await;
        (lease.clone(), Store::replicated(lease).await.unwrap())
    }

    pub fn tail(&self) -> Tail {
        self.election("b:1", TTL).tail()
    }

    pub fn election(&self, address: &str, lease_ttl: Duration) -> Election {
        Election::new(Link::new(self.options(lease_ttl)), address.to_owned())
    }

    pub fn options(&self, lease_ttl: Duration) -> Options {
        let dialer = Dialer::new(std::slice::from_ref(&self.url), &ClientTls::default(), None);
        let (dialer, prefix) = (dialer.unwrap().into(), "/test".to_owned());
        Options { dialer, login: None, prefix, lease_ttl, compact_history: true }
    }
}
