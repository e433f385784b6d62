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
    let signer = provider().key_provider.load_private_key(secret).map_err(|_| {
        key.error("this kind of key is not supported: use P-256, P-384, Ed25519, or RSA of 2048 to 4096 bits")
    })?;
    let identity = CertifiedKey::new(certificates(cert)?, signer);
    match identity.keys_match() {
        Ok(()) => Ok(identity),
        Err(rustls::Error::InconsistentKeys(_)) => {
            Err(key.error("the key does not go with the certificate"))
        }
        Err(error) => Err(cert.error(explain(&error))),
    }
}

/// Says what to do about the flaws that `openssl` gives a certificate unless it is told otherwise.
pub fn explain(error: &impl ToString) -> String {
    // rustls passes these on from a library of its own, so only their text tells.
    let advice = match error.to_string() {
        text if text.contains("UnsupportedCertVersion") => {
            "the certificate is of X.509 version 1: issue it with a subjectAltName extension"
        }
        text if text.contains("CaUsedAsEndEntity") => {
            "the certificate is marked as an authority's, as `openssl req -x509` does by default: \
             make it with `-addext basicConstraints=critical,CA:FALSE` and a subjectAltName"
        }
        text => return text,
    };
    advice.to_owned()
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
