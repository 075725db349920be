//! How a client proves who it is, and checks who it talks to.

use std::sync::Arc;

use rustls::ClientConfig;

use super::Error;
use crate::limits::TOKEN_BYTES;
use crate::protocol::{Guards, Token, authorities, cryptography};

#[derive(Debug, Default)]
pub(super) struct Credentials {
    pub(super) tls: Option<Arc<ClientConfig>>,
    pub(super) token: Option<Token>,
}

impl Credentials {
    /// Checks the token, and the PEM text of the authorities.
    pub(super) fn new(authorities: Option<&str>, token: Option<Token>) -> Result<Self, Error> {
        let is_valid = |Token(text): &Token| {
            TOKEN_BYTES.contains(&text.len()) && text.iter().all(u8::is_ascii_graphic)
        };
        if !token.as_ref().is_none_or(is_valid) {
            let (least, most) = TOKEN_BYTES.into_inner();
            return Err(Error::invalid(format!(
                "a token is {least} to {most} characters of ASCII, with no space"
            )));
        }
        let unusable = |why| Error::invalid(format!("cannot use the authorities for TLS: {why}"));
        let tls = authorities.map(trusting).transpose().map_err(unusable)?;
        Ok(Self { tls, token })
    }

    pub(super) fn guards(&self) -> Guards {
        Guards {
            tls: self.tls.is_some(),
            token: self.token.is_some(),
        }
    }
}

fn trusting(pem: &str) -> Result<Arc<ClientConfig>, String> {
    let config = ClientConfig::builder_with_provider(cryptography())
        .with_safe_default_protocol_versions()
        .map_err(|error| error.to_string())?
        .with_root_certificates(authorities(pem)?)
        .with_no_client_auth();
    Ok(Arc::new(config))
}
