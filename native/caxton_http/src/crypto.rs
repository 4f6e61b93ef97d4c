//! The cryptography of TLS.

use rustls::{
    crypto::CryptoProvider,
    pki_types::{AlgorithmIdentifier, InvalidSignature, SignatureVerificationAlgorithm},
};
use std::sync::{Arc, LazyLock};

/// How the identifier of each ECDSA signature begins, in DER.
const ECDSA: &[u8] = &[0x06, 0x08, 0x2a, 0x86, 0x48, 0xce, 0x3d, 0x04, 0x03];
/// The identifiers of the curves P-256 and P-384.
const CURVES: [&[u8]; 2] =
    [&[0x06, 0x08, 0x2a, 0x86, 0x48, 0xce, 0x3d, 0x03, 0x01, 0x07], &[0x06, 0x05, 0x2b, 0x81, 0x04, 0x00, 0x22]];

pub fn provider() -> Arc<CryptoProvider> {
    static PROVIDER: LazyLock<Arc<CryptoProvider>> = LazyLock::new(|| Arc::new(build()));
    PROVIDER.clone()
}

#[expect(deprecated, reason = "ring has no post-quantum key exchange, but it is small and builds with any C compiler")]
fn build() -> CryptoProvider {
    let mut provider = rustls::crypto::ring::default_provider();
    let usual = provider.signature_verification_algorithms.all;
    let mut all = usual.to_vec();
    for &algorithm in usual.iter().filter(|algorithm| algorithm.signature_alg_id().starts_with(ECDSA)) {
        for curve in CURVES {
            let id = AlgorithmIdentifier::from_slice([&algorithm.signature_alg_id(), curve].concat().leak());
            all.push(Box::leak(Box::new(WithCurve { algorithm, id })));
        }
    }
    provider.signature_verification_algorithms.all = all.leak();
    provider
}

/// A certificate that OTP's `public_key` has made can name a curve after its signature's algorithm, where the standard
/// has nothing. Its signature is checked as any other is.
#[derive(Debug)]
struct WithCurve {
    algorithm: &'static dyn SignatureVerificationAlgorithm,
    id: AlgorithmIdentifier,
}

impl SignatureVerificationAlgorithm for WithCurve {
    fn verify_signature(&self, key: &[u8], message: &[u8], signature: &[u8]) -> Result<(), InvalidSignature> {
        self.algorithm.verify_signature(key, message, signature)
    }

    fn public_key_alg_id(&self) -> AlgorithmIdentifier {
        self.algorithm.public_key_alg_id()
    }

    fn signature_alg_id(&self) -> AlgorithmIdentifier {
        self.id
    }
}
