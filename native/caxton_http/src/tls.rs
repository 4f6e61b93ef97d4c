//! Whom to trust, and which certificate to show.

use crate::{Failure, Reason, crypto::provider};
use rustls::{
    CertificateError, ClientConfig, ConfigBuilder, DigitallySignedStruct, Error, RootCertStore, SignatureScheme,
    WantsVerifier,
    client::{
        WebPkiServerVerifier,
        danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier},
    },
    pki_types::{CertificateDer, PrivateKeyDer, ServerName, UnixTime, pem::PemObject},
};
use std::{
    fmt::Display,
    sync::{Arc, LazyLock},
    time::SystemTime,
};

static SYSTEM: LazyLock<Arc<RootCertStore>> = LazyLock::new(|| store(rustls_native_certs::load_native_certs().certs));

/// A PEM file, as it is now.
#[derive(PartialEq, Eq, Hash)]
pub struct File {
    path: String,
    modified: SystemTime,
}

impl File {
    pub fn find(path: &str) -> Result<Self, Failure> {
        let modified = std::fs::metadata(path).and_then(|metadata| metadata.modified());
        Ok(Self { path: path.into(), modified: modified.map_err(|cause| unusable(path, cause))? })
    }

    fn certificates(&self) -> Result<Vec<CertificateDer<'static>>, Failure> {
        CertificateDer::pem_file_iter(&self.path)
            .and_then(Iterator::collect)
            .map_err(|cause| unusable(&self.path, cause))
    }
}

fn unusable(what: &str, cause: impl Display) -> Failure {
    Failure::before_sending(Reason::Tls, format!("TLS cannot use {what}: {cause}"))
}

fn store(certificates: Vec<CertificateDer<'static>>) -> Arc<RootCertStore> {
    let mut store = RootCertStore::empty();
    store.add_parsable_certificates(certificates);
    Arc::new(store)
}

fn builder() -> Result<ConfigBuilder<ClientConfig, WantsVerifier>, Failure> {
    let builder = ClientConfig::builder_with_provider(provider());
    builder.with_safe_default_protocol_versions().map_err(|cause| unusable("its protocol versions", cause))
}

/// For a client that speaks only plain HTTP, which then need not read the system's certificates.
pub fn unused() -> Result<ClientConfig, Failure> {
    Ok(builder()?.with_root_certificates(RootCertStore::empty()).with_no_client_auth())
}

pub fn config(authorities: Option<&File>, identity: Option<&File>) -> Result<ClientConfig, Failure> {
    let roots = authorities.map_or_else(|| Ok(SYSTEM.clone()), |file| file.certificates().map(store))?;
    let verifier = WebPkiServerVerifier::builder_with_provider(roots, provider())
        .build()
        .map_err(|cause| unusable(authorities.map_or("the system's certificates", |file| &file.path), cause))?;
    let builder = match authorities {
        Some(_) => builder()?.dangerous().with_custom_certificate_verifier(Arc::new(CommonNameToo(verifier))),
        None => builder()?.with_webpki_verifier(verifier),
    };
    let Some(file) = identity else { return Ok(builder.with_no_client_auth()) };
    let key = PrivateKeyDer::from_pem_file(&file.path).map_err(|cause| unusable(&file.path, cause))?;
    builder.with_client_auth_cert(file.certificates()?, key).map_err(|cause| unusable(&file.path, cause))
}

/// Private authorities often issue certificates that name their host only in the subject's common name. OTP accepts
/// those, and so must this.
#[derive(Debug)]
struct CommonNameToo(Arc<WebPkiServerVerifier>);

fn has_only_common_name(certificate: &CertificateDer<'_>, name: &ServerName<'_>) -> bool {
    /// The identifier of the attribute, which a tag and a length follow.
    const COMMON_NAME: [u8; 5] = [0x06, 0x03, 0x55, 0x04, 0x03];
    let (Ok(certificate), ServerName::DnsName(name)) = (webpki::EndEntityCert::try_from(certificate), name) else {
        return false;
    };
    let name = name.as_ref().as_bytes();
    let is_name = |bytes: &[u8]| match bytes.strip_prefix(&COMMON_NAME) {
        Some([_tag, length, text @ ..]) => usize::from(*length) == name.len() && text.eq_ignore_ascii_case(name),
        _ => false,
    };
    certificate.valid_dns_names().next().is_none()
        && certificate.subject().windows(COMMON_NAME.len() + 2 + name.len()).any(is_name)
}

impl ServerCertVerifier for CommonNameToo {
    fn verify_server_cert(
        &self,
        certificate: &CertificateDer<'_>,
        chain: &[CertificateDer<'_>],
        name: &ServerName<'_>,
        ocsp: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, Error> {
        match self.0.verify_server_cert(certificate, chain, name, ocsp, now) {
            // The name is checked last, so the chain has been verified.
            Err(Error::InvalidCertificate(
                CertificateError::NotValidForName | CertificateError::NotValidForNameContext { .. },
            )) if has_only_common_name(certificate, name) => Ok(ServerCertVerified::assertion()),
            outcome => outcome,
        }
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        self.0.verify_tls12_signature(message, certificate, signature)
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        self.0.verify_tls13_signature(message, certificate, signature)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.0.supported_verify_schemes()
    }
}
