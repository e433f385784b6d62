//! TLS for the connections that a process makes.

use std::{
    io,
    path::{Path, PathBuf},
    sync::Arc,
};

use rustls::{
    ClientConfig, DigitallySignedStruct, RootCertStore, SignatureScheme,
    client::{
        ResolvesClientCert, Resumption, WebPkiServerVerifier,
        danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier},
    },
    pki_types::{CertificateDer, ServerName, UnixTime},
    sign::CertifiedKey,
};
use tokio::net::TcpStream;
use tokio_rustls::{TlsConnector, client::TlsStream};

use super::{FileError, pem, reload::Reloading};

/// Whom a client trusts, and who it says it is.
#[derive(Debug, Clone, Default)]
pub struct ClientTls {
    /// The authorities to trust, in place of the system's.
    pub ca: Option<PathBuf>,
    /// A client certificate and its key.
    pub identity: Option<(PathBuf, PathBuf)>,
}

impl ClientTls {
    /// A configuration that follows its files, so whoever holds it needs no reloading of its own.
    /// It names no ALPN protocol.
    pub fn config(&self) -> Result<ClientConfig, FileError> {
        let builder = ClientConfig::builder_with_provider(pem::provider())
            .with_safe_default_protocol_versions()
            .expect("ring supports the default protocol versions");
        let builder = match &self.ca {
            Some(ca) => {
                builder.dangerous().with_custom_certificate_verifier(Authorities::open(ca)?)
            }
            None => builder.with_root_certificates(system_roots()),
        };
        let mut config = match &self.identity {
            Some((cert, key)) => builder
                .with_client_cert_resolver(Arc::new(Reloading::open([cert, key], pem::identity)?)),
            None => builder.with_no_client_auth(),
        };
        // A resumed session would skip the check against authorities that have since changed.
        config.resumption = Resumption::disabled();
        Ok(config)
    }
}

/// Makes the handshake. Its errors say what to do.
pub async fn secure(
    connector: &TlsConnector,
    name: ServerName<'static>,
    stream: TcpStream,
) -> io::Result<Box<TlsStream<TcpStream>>> {
    let secured = connector.connect(name, stream).await;
    secured.map(Box::new).map_err(|error| io::Error::new(error.kind(), pem::explain(&error)))
}

fn system_roots() -> RootCertStore {
    let mut roots = RootCertStore::empty();
    roots.add_parsable_certificates(rustls_native_certs::load_native_certs().certs);
    roots
}

impl ResolvesClientCert for Reloading<CertifiedKey, 2> {
    fn resolve(&self, _: &[&[u8]], _: &[SignatureScheme]) -> Option<Arc<CertifiedKey>> {
        Some(Arc::clone(&self.get()))
    }

    fn has_certs(&self) -> bool {
        true
    }
}

/// The standard verifier, over whatever the bundle holds at the time.
#[derive(Debug)]
struct Authorities(Reloading<Arc<WebPkiServerVerifier>>);

impl Authorities {
    fn open(bundle: &Path) -> Result<Arc<Self>, FileError> {
        let verifier = Reloading::open([bundle], |[file]| {
            WebPkiServerVerifier::builder_with_provider(pem::roots(file)?, pem::provider())
                .build()
                .map_err(|error| file.error(error))
        })?;
        Ok(Arc::new(Self(verifier)))
    }
}

impl ServerCertVerifier for Authorities {
    fn verify_server_cert(
        &self,
        end_entity: &CertificateDer<'_>,
        intermediates: &[CertificateDer<'_>],
        name: &ServerName<'_>,
        ocsp: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, rustls::Error> {
        self.0.get().verify_server_cert(end_entity, intermediates, name, ocsp, now)
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        cert: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, rustls::Error> {
        self.0.get().verify_tls12_signature(message, cert, signature)
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        cert: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, rustls::Error> {
        self.0.get().verify_tls13_signature(message, cert, signature)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.0.get().supported_verify_schemes()
    }
}
