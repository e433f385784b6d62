//! A real etcd on loopback, and wires to it that a test can cut.

use std::{path::Path, process::Command};

use tokio::{
    io::copy_bidirectional,
    net::{TcpListener, TcpStream},
    sync::watch,
    task::JoinSet,
};
use tokio_util::task::AbortOnDropHandle;

use crate::support::{Node, Port};

pub struct Etcd {
    pub members: Vec<Node>,
    _peer_ports: Vec<Port>,
}

impl Etcd {
    /// With default limits and timeouts, and its data under `dir`.
    pub async fn start(dir: &Path, size: usize, scheme: &str, flags: &[&str]) -> Self {
        let peer_ports: Vec<_> = (0..size).map(|_| Port::reserve()).collect();
        let peers = peer_ports.iter().enumerate().map(|(at, port)| format!("e{at}=http://{port}"));
        let peers = peers.collect::<Vec<_>>().join(",");
        let mut members = Vec::new();
        for (at, peer) in peer_ports.iter().enumerate() {
            let port = Port::reserve();
            let (client, peer) = (format!("{scheme}://{port}"), format!("http://{peer}"));
            let mut command = Command::new("etcd");
            command
                .args(["--name", &format!("e{at}"), "--initial-cluster", &peers])
                .args(["--listen-client-urls", &client, "--advertise-client-urls", &client])
                .args(["--listen-peer-urls", &peer, "--initial-advertise-peer-urls", &peer])
                .args(flags)
                .current_dir(dir);
            members.push(Node::new(port, command));
            members[at].start().await;
        }
        Self { members, _peer_ports: peer_ports }
    }
}

/// One scheduler's way to every member. While it is cut, bytes go nowhere and nothing is closed.
pub struct Wires {
    /// For `etcd.endpoints`.
    pub endpoints: String,
    cut: watch::Sender<bool>,
    _relays: Vec<AbortOnDropHandle<()>>,
}

impl Wires {
    pub async fn to(etcd: &Etcd) -> Self {
        let (cut, mut endpoints, mut relays) = (watch::Sender::new(false), Vec::new(), Vec::new());
        for member in &etcd.members {
            let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
            endpoints.push(listener.local_addr().unwrap().to_string());
            let relay = relay(listener, member.port.to_string(), cut.subscribe());
            relays.push(AbortOnDropHandle::new(tokio::spawn(relay)));
        }
        Self { endpoints: endpoints.join(","), cut, _relays: relays }
    }

    pub fn set_cut(&self, cut: bool) {
        self.cut.send_replace(cut);
    }
}

async fn relay(listener: TcpListener, member: String, cut: watch::Receiver<bool>) {
    let mut connections = JoinSet::new();
    while let Ok((mut near, _)) = listener.accept().await {
        let (member, mut cut) = (member.clone(), cut.clone());
        connections.spawn(async move {
            let Ok(mut far) = TcpStream::connect(member).await else { return };
            near.set_nodelay(true).and_then(|()| far.set_nodelay(true)).unwrap();
            tokio::select! {
                biased;
                _ = cut.wait_for(|&cut| cut) => {}
                _ = copy_bidirectional(&mut near, &mut far) => return,
            }
            drop(cut.wait_for(|&cut| !cut).await);
        });
    }
}
