//! Throwaway certificates.

use std::{fs, path::Path};

use rcgen::{BasicConstraints, CertificateParams, CertifiedIssuer, DnType, IsCa, KeyPair};

pub struct Authority(CertifiedIssuer<'static, KeyPair>);

impl Authority {
    /// A new authority, with its certificate in the file `pem`.
    pub fn create(pem: &Path) -> Self {
        let mut params = CertificateParams::default();
        params.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
        params.distinguished_name.push(DnType::CommonName, "test authority");
        let issuer = CertifiedIssuer::self_signed(params, KeyPair::generate().unwrap()).unwrap();
        fs::write(pem, issuer.pem()).unwrap();
        Self(issuer)
    }

    /// Writes `STEM.pem` and `STEM.key`, good for a client and for a server on loopback.
    pub fn issue(&self, stem: &Path) {
        let key = KeyPair::generate().unwrap();
        let params = CertificateParams::new(["localhost".into(), "127.0.0.1".into()]).unwrap();
        let certificate = params.signed_by(&key, &self.0).unwrap();
        fs::write(stem.with_extension("key"), key.serialize_pem()).unwrap();
        fs::write(stem.with_extension("pem"), certificate.pem()).unwrap();
    }
}
