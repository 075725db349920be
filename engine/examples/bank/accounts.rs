//! Accounts that cannot be overdrawn, as a replicated state machine.

use std::collections::BTreeMap;
use std::error::Error;

use rota_engine::{Answer, Applied, Query, Snapshot, StateMachine, Writes};

/// A call's key is the account, and a command is an amount to add to it, such as `-30`.
#[derive(Default)]
pub struct Accounts(BTreeMap<Vec<u8>, u64>);

impl Accounts {
    fn add(&mut self, account: &[u8], command: &[u8]) -> Result<u64, &'static str> {
        let amount = str::from_utf8(command)
            .ok()
            .and_then(|text| text.parse().ok());
        let balance = self.0.get(account).copied().unwrap_or(0);
        let balance = balance
            .checked_add_signed(amount.ok_or("not an amount")?)
            .ok_or("refused")?;
        self.0.insert(account.to_vec(), balance);
        Ok(balance)
    }
}

impl StateMachine for Accounts {
    fn apply(&mut self, writes: Writes<'_>) -> Applied {
        writes.each(|account, command| match self.add(account, command) {
            Ok(balance) => balance.to_string().into(),
            Err(reason) => reason.into(),
        })
    }

    fn query(&self, query: Query<'_>) -> Answer<'_> {
        query.answer(|account, _| self.0.get(account).unwrap_or(&0).to_string().into())
    }

    fn snapshot(&mut self, out: &mut Snapshot) {
        for (account, balance) in &self.0 {
            out.push(&[&balance.to_le_bytes(), &account[..]].concat());
        }
    }

    fn restore(&mut self, item: &[u8]) -> Result<(), Box<dyn Error + Send + Sync>> {
        let (balance, account) = item
            .split_first_chunk()
            .ok_or("an account has no balance")?;
        self.0
            .insert(account.to_vec(), u64::from_le_bytes(*balance));
        Ok(())
    }

    fn conflicts_by_key(&self) -> bool {
        true
    }
}
