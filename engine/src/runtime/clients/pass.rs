//! What a native client may do.

use std::time::Duration;

use rota_wire::protocol::{Guards, Request, Right, Token};

use crate::runtime::connection::{Connection, Limit};
use crate::runtime::security::Keyring;

/// What a client may send, and how long it may take, until it has shown its token.
const GUEST_FRAME_BYTES_MAX: usize = 1024;
const GUEST_TIME_MAX: Duration = Duration::from_secs(3);

pub(super) struct Pass {
    pub right: Right,
    token: Option<Token>,
    generation: u64,
}

impl Pass {
    /// An error is for the client.
    pub async fn obtain(
        keyring: &Keyring,
        connection: &Connection,
        guards: Guards,
    ) -> Result<Self, String> {
        connection.allow(GUEST_FRAME_BYTES_MAX, Some(Limit::Total(GUEST_TIME_MAX)));
        let token = match guards.token {
            true => match connection.receive().await {
                Ok(Request::Token(token)) => Some(token),
                _ => return Err("no token has come".into()),
            },
            false => None,
        };
        let generation = keyring.generation();
        let right = keyring
            .right_of(token.as_ref())
            .ok_or("the token is not one of this node's")?;
        Ok(Self {
            right,
            token,
            generation,
        })
    }

    pub fn check(&mut self, keyring: &Keyring, request: &Request) -> Result<(), String> {
        let generation = keyring.generation();
        if std::mem::replace(&mut self.generation, generation) != generation
            && keyring.right_of(self.token.as_ref()) != Some(self.right)
        {
            return Err("the token has been withdrawn or changed".into());
        }
        match request.right() {
            needed if needed > self.right => Err(format!(
                "the token allows only {}, and this needs {needed}",
                self.right
            )),
            _ => Ok(()),
        }
    }
}
