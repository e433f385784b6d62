//! TLS for the connections that a process serves.

use std::{io, path::Path, sync::Arc};

use rustls::{
    ServerConfig,
    server::{NoServerSessionStorage, WebPkiClientVerifier, danger::ClientCertVerifier},
    sign::{CertifiedKey, SingleCertAndKey},
};
use tokio::net::TcpStream;
use tokio_rustls::{TlsAcceptor, server::TlsStream};

use super::{FileError, pem, reload::Reloading};

/// A server's certificate and the authorities of its clients, as their files have them now.
#[derive(Debug, Clone)]
pub struct ServerTls {
    identity: Arc<Reloading<CertifiedKey, 2>>,
    clients: Option<Arc<Reloading<Arc<dyn ClientCertVerifier>>>>,
}

impl ServerTls {
    /// With `client_ca`, every client must show a certificate that one of its authorities signed.
    pub fn open(cert: &Path, key: &Path, client_ca: Option<&Path>) -> Result<Self, FileError> {
        let clients = client_ca.map(|bundle| {
            Reloading::open([bundle], |[file]| {
                WebPkiClientVerifier::builder_with_provider(pem::roots(file)?, pem::provider())
                    .build()
                    .map_err(|error| file.error(error))
            })
        });
        Ok(Self {
            identity: Arc::new(Reloading::open([cert, key], pem::identity)?),
            clients: clients.transpose()?.map(Arc::new),
        })
    }

    pub(super) async fn accept(&self, stream: TcpStream) -> io::Result<TlsStream<TcpStream>> {
        TlsAcceptor::from(Arc::new(self.config())).accept(stream).await
    }

    /// Made for each handshake, which costs far more than this does.
    fn config(&self) -> ServerConfig {
        let builder = ServerConfig::builder_with_provider(pem::provider())
            .with_safe_default_protocol_versions()
            .expect("ring supports the default protocol versions");
        let builder = match &self.clients {
            Some(clients) => builder.with_client_cert_verifier(Arc::clone(&**clients.get())),
            None => builder.with_no_client_auth(),
        };
        let identity = SingleCertAndKey::from(Arc::clone(&self.identity.get()));
        let mut config = builder.with_cert_resolver(Arc::new(identity));
        config.alpn_protocols = vec![b"h2".to_vec(), b"http/1.1".to_vec()];
        // No session outlives this configuration, so none is offered.
        config.session_storage = Arc::new(NoServerSessionStorage {});
        config.send_tls13_tickets = 0;
        config
    }
}
