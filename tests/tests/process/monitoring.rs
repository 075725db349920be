//! Metrics, health, readiness and logs.

use std::io::{Read, Write};
use std::os::unix::net::UnixDatagram;
use std::process::{Command, Stdio};

use crate::support::{Fleet, PATIENCE, Sandbox, dial, eventually, skip};

fn request(fleet: &Fleet<'_>, node: u16, bytes: &str) -> (u16, String) {
    let (mut socket, mut response) = (dial(&fleet.ports(node)[2]).unwrap(), String::new());
    socket.write_all(bytes.as_bytes()).unwrap();
    socket.read_to_string(&mut response).unwrap();
    (
        response[9..12].parse().unwrap(),
        response.split_once("\r\n\r\n").unwrap().1.to_owned(),
    )
}

fn get(fleet: &Fleet<'_>, node: u16, path: &str) -> (u16, String) {
    request(
        fleet,
        node,
        &format!("GET {path} HTTP/1.1\r\nHost: rota\r\n\r\n"),
    )
}

/// None where `promtool` is not installed.
fn promtool_accepts(metrics: &str) -> Option<bool> {
    let mut child = Command::new("promtool")
        .args(["check", "metrics"])
        .stdin(Stdio::piped())
        .spawn()
        .ok()?;
    child
        .stdin
        .take()
        .unwrap()
        .write_all(metrics.as_bytes())
        .unwrap();
    Some(child.wait().unwrap().success())
}

#[test]
fn a_node_says_whether_it_is_healthy_and_ready_and_how_it_does() {
    let sandbox = Sandbox::new();
    let mut fleet = Fleet::new(&sandbox, r#"a"b\c"#);
    fleet.serve_args = vec!["--log-format=json".into()];
    fleet.found(3, "--shards 2");
    fleet.rota("put k v").ok();
    eventually("node 1 is ready", || {
        get(&fleet, 1, "/ready") == (200, "ready\n".into())
    });

    let (status, metrics) = get(&fleet, 1, "/metrics");
    assert_eq!(status, 200);
    for line in [
        r#"rota_voters{shard="1"} 3"#,
        "# TYPE rota_applied_slots_total counter",
        r#"cluster="a\"b\\c""#,
    ] {
        assert!(metrics.contains(line), "{line}: {metrics}");
    }
    match promtool_accepts(&metrics) {
        Some(accepted) => assert!(accepted && promtool_accepts("rota_x{ 1\n") == Some(false)),
        None => skip("checking the metrics needs promtool on PATH"),
    }
    let refusals = [
        "GET /other HTTP/1.0\r\n\r\n",
        "POST /ready HTTP/1.1\r\n\r\n",
        "\u{1}\n\n",
    ];
    assert_eq!(
        refusals.map(|bytes| request(&fleet, 1, bytes).0),
        [404, 405, 400]
    );

    let table = fleet.rota("status --ready").text();
    let rows = table
        .lines()
        .map(|line| Vec::from_iter(line.split_whitespace()));
    assert_eq!(
        rows.filter(|row| row.get(2) == Some(&"owner") && row.last() == Some(&"yes"))
            .count(),
        6,
        "{table}"
    );

    [2, 3].into_iter().for_each(|node| fleet.kill(node));
    eventually("node 1 is not ready", || {
        get(&fleet, 1, "/ready") == (503, "shard 0: it hears no majority\n".into())
    });
    assert_eq!(get(&fleet, 1, "/health").0, 200);
    fleet.rota("status --ready --timeout 300ms").fails(&[]);

    let log = fleet.stop(1);
    let lines = Vec::from_iter(
        log.lines()
            .map(|line| serde_json::from_str::<serde_json::Value>(line).unwrap()),
    );
    assert!(
        lines
            .iter()
            .any(|line| line["level"] == "WARN" && line["peer"] == 2),
        "{log}"
    );
}

#[test]
fn a_service_manager_is_told_when_the_node_is_ready() {
    let sandbox = Sandbox::new();
    let (fleet, path) = (Fleet::new(&sandbox, "managed"), sandbox.path("notify"));
    let (manager, mut message) = (UnixDatagram::bind(&path).unwrap(), [0; 200]);
    manager.set_read_timeout(Some(PATIENCE)).unwrap();
    fleet.init(1, 1, "--shards 1").ok();
    let _node = fleet.serve(1).env("NOTIFY_SOCKET", &path).spawn();
    eventually("it is told", || {
        manager.recv(&mut message).is_ok() && message.starts_with(b"READY=1")
    });
    assert_eq!(get(&fleet, 1, "/ready").0, 200);
}

#[test]
fn the_completions_know_every_level_of_the_commands() {
    let sandbox = Sandbox::new();
    for shell in ["bash", "zsh", "fish"] {
        let script = sandbox.rota(&["completions", shell]).text();
        assert!(
            ["member", "remove", "token-file"]
                .iter()
                .all(|word| script.contains(word)),
            "{shell}"
        );
    }
}

#[test]
fn systemd_accepts_the_unit() {
    let (sandbox, unit) = (Sandbox::new(), include_str!("../../../engine/rota.service"));
    // It names a line that it does not understand, but passes the unit.
    let complaints = |unit: &str| {
        let path = sandbox.path("rota.service");
        std::fs::write(&path, unit.replace("/usr/local/bin/rota", "/bin/true")).unwrap();
        let output = Command::new("systemd-analyze")
            .args(["verify", &path])
            .output()
            .ok()?;
        Some(
            !output.status.success()
                || String::from_utf8_lossy(&output.stderr).contains("rota.service"),
        )
    };
    // Without privilege, or where systemd is installed and does not run, it may accept no unit.
    if complaints("[Service]\nExecStart=/bin/true\n") != Some(false) {
        return skip("checking the unit needs a systemd-analyze that works for this user");
    }
    assert_eq!(complaints(unit), Some(false));
    assert_eq!(complaints(&unit.replace("Type=", "Kind=")), Some(true));
}
