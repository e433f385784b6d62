//! Certificates and keys from PEM files.

use std::sync::Arc;

use rustls::{
    RootCertStore,
    crypto::{CryptoProvider, ring},
    pki_types::{CertificateDer, PrivateKeyDer, pem::PemObject},
    sign::CertifiedKey,
};

use super::reload::{FileError, Loaded};

/// Passed explicitly everywhere, so that a host program's default provider is left alone.
#[allow(deprecated, reason = "ring lacks post-quantum key exchange, but is far lighter to build")]
pub fn provider() -> Arc<CryptoProvider> {
    Arc::new(ring::default_provider())
}

/// A certificate chain and the key that belongs to it.
pub fn identity([cert, key]: &[Loaded; 2]) -> Result<CertifiedKey, FileError> {
    // The parser's own error may quote a line of the key.
    let secret = PrivateKeyDer::from_pem_slice(key.text.as_bytes())
        .map_err(|_| key.error("the file holds no unencrypted PEM private key"))?;
    CertifiedKey::from_der(certificates(cert)?, secret, &provider())
        .map_err(|error| key.error(format!("the key does not go with the certificate ({error})")))
}

/// The authorities of a bundle.
pub fn roots(file: &Loaded) -> Result<Arc<RootCertStore>, FileError> {
    let mut roots = RootCertStore::empty();
    for certificate in certificates(file)? {
        roots.add(certificate).map_err(|error| file.error(error))?;
    }
    Ok(Arc::new(roots))
}

fn certificates(file: &Loaded) -> Result<Vec<CertificateDer<'static>>, FileError> {
    CertificateDer::pem_slice_iter(file.text.as_bytes())
        .collect::<Result<Vec<_>, _>>()
        .ok()
        .filter(|chain| !chain.is_empty())
        .ok_or_else(|| file.error("the file holds no valid PEM certificate"))
}
