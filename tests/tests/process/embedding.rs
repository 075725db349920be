//! The example's state machine, replicated.

use rota_wire::ErrorKind;

use crate::support::{Fleet, Sandbox};

#[test]
fn a_programs_own_state_outlasts_restarts_new_members_and_a_backup() {
    let sandbox = Sandbox::alone();
    let (mut bank, mut copy, file) = (
        Fleet::new(&sandbox, "bank"),
        Fleet::new(&sandbox, "copy"),
        sandbox.path("backup"),
    );
    (bank.program, copy.program) = (vec!["bank"], vec!["bank"]);
    bank.found(3, "--shards 2 --reads quorum-lease");
    let client = bank.client();
    let replies = ["100", "-30", "-80", "lots"].map(|amount| client.execute("savings", amount));
    assert_eq!(
        replies.map(|reply| reply.wait().unwrap()),
        ["100", "70", "refused", "not an amount"]
    );
    assert_eq!(
        client.put("k", "v").wait().unwrap_err().kind(),
        ErrorKind::Invalid
    );
    assert_eq!(
        client.get("k").wait().unwrap_err().kind(),
        ErrorKind::Invalid
    );

    bank.stop(1);
    sandbox
        .rota(&[
            "serve",
            "--data-dir",
            &bank.dir(1),
            "--listen",
            &bank.ports(1)[0],
        ])
        .fails(&["holds the state machine \"bank\""]);
    bank.start(1);
    bank.add(4);
    bank.rota("status --ready").ok();
    assert_eq!(client.ask("savings", "").wait().unwrap(), "70");

    bank.rota(&format!("backup {file}")).ok();
    bank.running.clear();
    sandbox
        .rota(&["inspect", &file])
        .fails(&["this program has streams and keys"]);
    copy.found(1, &format!("--restore {file}"));
    assert_eq!(copy.client().execute("savings", "1").wait().unwrap(), "71");
}

#[test]
fn streams_and_keys_take_no_custom_calls() {
    let sandbox = Sandbox::new();
    let mut fleet = Fleet::new(&sandbox, "plain");
    fleet.found(1, "--shards 1");
    assert_eq!(
        fleet.client().execute("k", "1").wait().unwrap_err().kind(),
        ErrorKind::Invalid
    );
    assert_eq!(
        fleet.client().ask("k", "").wait().unwrap_err().kind(),
        ErrorKind::Invalid
    );
}
