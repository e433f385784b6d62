//! A loopback port that stays a test's own while its server starts, stops and starts again.

use std::{fmt, net::SocketAddr};

use tokio::net::TcpSocket;

/// Displays as `127.0.0.1:PORT`.
pub struct Port {
    address: SocketAddr,
    /// Bound but not listening. Linux then gives the port to nobody who asks for a free one, and
    /// still lets a server that names it listen there.
    _claim: Option<TcpSocket>,
}

impl Port {
    pub fn reserve() -> Self {
        let socket = TcpSocket::new_v4().unwrap();
        socket.set_reuseaddr(true).unwrap();
        socket.bind(([127, 0, 0, 1], 0).into()).unwrap();
        let address = socket.local_addr().unwrap();
        Self { address, _claim: cfg!(target_os = "linux").then_some(socket) }
    }

    pub fn number(&self) -> u16 {
        self.address.port()
    }

    pub async fn is_open(&self) -> bool {
        tokio::net::TcpStream::connect(self.address).await.is_ok()
    }
}

impl fmt::Display for Port {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.address.fmt(formatter)
    }
}
