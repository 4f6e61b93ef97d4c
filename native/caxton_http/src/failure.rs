//! Why a request got no whole response.

use std::{error::Error, fmt::Display, io};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Reason {
    /// The method, the URL or a header cannot be sent.
    Invalid,
    Timeout,
    Tls,
    /// The guests of its tenant have their share of the connections.
    TooManyRequests,
    Unreachable,
}

#[derive(Debug)]
pub struct Failure {
    pub reason: Reason,
    /// It holds nothing of the request, which may have credentials.
    pub message: String,
    /// Whether the server cannot have seen the request.
    pub unsent: bool,
}

impl Failure {
    pub(crate) fn before_sending(reason: Reason, message: impl Display) -> Self {
        Self { reason, message: message.to_string(), unsent: true }
    }

    pub(crate) fn invalid(cause: impl Display) -> Self {
        Self::before_sending(Reason::Invalid, cause)
    }

    pub(crate) fn unsent(cause: &io::Error) -> Self {
        Self::before_sending(Reason::Unreachable, cause)
    }
}

impl From<reqwest::Error> for Failure {
    fn from(error: reqwest::Error) -> Self {
        let error = error.without_url();
        let first: &(dyn Error + 'static) = &error;
        // The source of an `io::Error` skips the error that it wraps.
        let causes = std::iter::successors(Some(first), |&cause| match cause.downcast_ref::<io::Error>() {
            Some(wrapper) => wrapper.get_ref().map(|inner| inner as &(dyn Error + 'static)),
            None => cause.source(),
        });
        let cause = causes.last().unwrap_or(first);
        let (reason, message) = if cause.is::<rustls::Error>() {
            (Reason::Tls, format!("TLS failed: {:.160}", cause.to_string()))
        } else if error.is_builder() {
            (Reason::Invalid, cause.to_string())
        } else if error.is_timeout() {
            (Reason::Timeout, "timeout".into())
        } else {
            (Reason::Unreachable, cause.to_string().to_lowercase())
        };
        Self { reason, message, unsent: error.is_connect() || error.is_builder() }
    }
}
