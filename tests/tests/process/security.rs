//! TLS and tokens.

use std::fs;
use std::io::{BufRead, BufReader, Read, Write};
use std::sync::Arc;

use rcgen::{BasicConstraints, CertificateParams, CertifiedIssuer, DnType, IsCa, KeyPair};
use rota_tests::rig::read_frame;
use rota_wire::protocol::{
    Batch, BatchBuilder, ClusterId, Guards, Message, Origin, Preamble, Request, Response, Role,
    Token, authorities,
};
use rota_wire::{Client, ErrorKind, ShardId};
use rustls::{ClientConfig, ClientConnection, StreamOwned};

use crate::redis::Redis;
use crate::support::{
    Fleet, PATIENCE, Sandbox, assert_closed, dial, eventually, random_bytes, read_all,
};

const READER: &str = "secret-of-the-reader";
const WRITER: &str = "secret-of-the-writer";
const ADMIN: &str = "secret-of-the-admin";

/// An authority's certificate, and a certificate and key for loopback that it has signed.
fn issue(name: &str) -> [String; 3] {
    let mut params = CertificateParams::default();
    params.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
    params.distinguished_name.push(DnType::CommonName, name);
    let (authority, key) = (
        CertifiedIssuer::self_signed(params, KeyPair::generate().unwrap()).unwrap(),
        KeyPair::generate().unwrap(),
    );
    let certificate = CertificateParams::new(["127.0.0.1".to_owned()])
        .unwrap()
        .signed_by(&key, &authority)
        .unwrap();
    [authority.pem(), certificate.pem(), key.serialize_pem()]
}

/// Writes a file as a Windows editor might, and returns its path.
fn save(sandbox: &Sandbox, name: &str, text: &str) -> String {
    let path = sandbox.path(name);
    fs::write(
        format!("{path}.new"),
        format!("\u{feff}{}\r\n", text.replace('\n', "\r\n")),
    )
    .unwrap();
    fs::rename(format!("{path}.new"), &path).unwrap();
    path
}

fn tls_flags(sandbox: &Sandbox, owner: &str, texts: &[String; 3]) -> Vec<String> {
    let flag = |(kind, text): (&str, &String)| {
        format!(
            "--tls-{kind}={}",
            save(sandbox, &format!("{owner}.{kind}"), text)
        )
    };
    ["ca", "cert", "key"]
        .into_iter()
        .zip(texts)
        .map(flag)
        .collect()
}

fn tokens_flag(sandbox: &Sandbox) -> String {
    format!(
        "--tokens={}",
        save(
            sandbox,
            "tokens",
            &format!("read {READER}\nwrite {WRITER}\nadmin {ADMIN}")
        )
    )
}

fn secured<'s>(sandbox: &'s Sandbox, texts: &[String; 3], nodes: u16) -> Fleet<'s> {
    let mut fleet = Fleet::new(sandbox, "secured");
    fleet.serve_args = [
        tls_flags(sandbox, "node", texts),
        vec![tokens_flag(sandbox)],
    ]
    .concat();
    fleet.client_args = vec![
        fleet.serve_args[0].clone(),
        format!("--token-file={}", save(sandbox, "admin", ADMIN)),
    ];
    fleet.found(nodes, "--shards 2");
    fleet
}

fn client(fleet: &Fleet<'_>, authority: &str, token: &str) -> Client {
    Client::builder(&fleet.addresses())
        .timeout(PATIENCE)
        .tls(authority)
        .token(token)
        .connect()
        .unwrap()
}

#[test]
fn a_secured_cluster_serves_each_token_what_it_allows_and_logs_none() {
    let (sandbox, texts) = (Sandbox::alone(), issue("ours"));
    let mut fleet = secured(&sandbox, &texts, 3);
    let (writer, reader) = (
        client(&fleet, &texts[0], WRITER),
        client(&fleet, &texts[0], READER),
    );
    let records = Vec::from_iter([1, 70_000, 4 << 20, 4 << 20, 4 << 20, 5].map(random_bytes));
    let appends = Vec::from_iter(records.iter().map(|record| writer.append("s", record)));
    appends
        .into_iter()
        .for_each(|append| _ = append.wait().unwrap());
    assert!(read_all(&reader, "s") == records);
    let denied = reader.put("k", "v").wait().unwrap_err();
    assert!(
        denied.kind() == ErrorKind::Denied && !denied.outcome_unknown(),
        "{denied}"
    );

    let (ca, other_ca) = (
        &fleet.client_args[0],
        save(&sandbox, "other.ca", &issue("theirs")[0]),
    );
    let token = |token| format!("--token-file={}", save(&sandbox, "token", token));
    let fails = |line: String, reason| {
        drop(
            fleet
                .offline(&line)
                .env("ROTA_ADDR", &fleet.addresses())
                .fails(&[reason]),
        )
    };
    fails(format!("get k {}", token(ADMIN)), "takes only TLS");
    fails(format!("get k {ca}"), "needs a token");
    fails(
        format!("get k {ca} {}", token("secret-of-a-stranger")),
        "the token is not one of this node's",
    );
    fails(
        format!("get k --tls-ca={other_ca} {}", token(ADMIN)),
        "failed the TLS handshake: invalid peer certificate",
    );
    fails(
        format!("member remove 3 {ca} {}", token(WRITER)),
        "allows only write, and this needs admin",
    );
    fails(
        format!("backup {} {ca} {}", sandbox.path("backup"), token(WRITER)),
        "needs admin",
    );
    fleet
        .rota(&format!("backup {}", sandbox.path("backup")))
        .ok();

    let config = ClientConfig::builder_with_provider(rota_wire::protocol::cryptography());
    let config = config
        .with_safe_default_protocol_versions()
        .unwrap()
        .with_root_certificates(authorities(&texts[0]).unwrap());
    let tls = ClientConnection::new(
        Arc::new(config.with_no_client_auth()),
        "127.0.0.1".try_into().unwrap(),
    )
    .unwrap();
    let mut redis = BufReader::new(StreamOwned::new(tls, dial(&fleet.ports(2)[0]).unwrap()));
    write!(redis.get_mut(), "AUTH {READER}\r\nXLEN s\r\n").unwrap();
    assert_eq!(
        Vec::from_iter(redis.lines().take(2).map(Result::unwrap)),
        ["+OK", ":6"]
    );
    assert_eq!(
        Redis::dial(&fleet.ports(2)[0]).unwrap().run("PING"),
        "-ERR this node takes only TLS"
    );

    fleet.add(4);
    fleet.rota("status --ready").ok();
    assert!((1..=4).all(|node| !fleet.stop(node).contains("secret-")));
}

#[test]
fn a_peer_needs_a_certificate_from_the_clusters_authority() {
    let (sandbox, ours, theirs) = (Sandbox::new(), issue("ours"), issue("theirs"));
    let mut fleet = secured(&sandbox, &ours, 3);
    fleet.stop(1);
    // It trusts the others, so only their check of it is left.
    let stranger = [
        ours[0].clone() + &theirs[0],
        theirs[1].clone(),
        theirs[2].clone(),
    ];
    fleet.serve_args = tls_flags(&sandbox, "stranger", &stranger);
    fleet.start(1);
    fleet.says(2, "invalid peer certificate");
    assert!(!fleet.stop(1).contains("is connected"));
}

#[test]
fn certificates_and_tokens_change_with_no_restart_and_a_bad_file_changes_nothing() {
    let (sandbox, old, new) = (Sandbox::new(), issue("old"), issue("new"));
    let mut fleet = secured(&sandbox, &old, 1);
    let (staying, going) = (
        client(&fleet, &old[0], ADMIN),
        client(&fleet, &old[0], WRITER),
    );
    [&staying, &going]
        .into_iter()
        .for_each(|client| client.put("k", "v").wait().unwrap());

    save(&sandbox, "node.cert", &new[1][..100]);
    fleet.says(1, "keeps the certificates and tokens that it has");
    client(&fleet, &old[0], READER).get("k").wait().unwrap();

    save(&sandbox, "tokens", &format!("admin {ADMIN}"));
    eventually("the token is withdrawn", || going.get("k").wait().is_err());
    tls_flags(&sandbox, "node", &new);
    eventually("the new certificate is in use", || {
        client(&fleet, &new[0], ADMIN).get("k").wait().is_ok()
    });
    staying.put("k", "w").wait().unwrap();
    assert_eq!(
        going.get("k").wait().unwrap_err().kind(),
        ErrorKind::Refused
    );
}

#[test]
fn the_node_itself_holds_a_client_to_its_token() {
    let sandbox = Sandbox::new();
    let mut fleet = Fleet::new(&sandbox, "tokens");
    (fleet.serve_args, fleet.client_args) = (
        vec![tokens_flag(&sandbox)],
        vec![format!("--token-file={}", save(&sandbox, "admin", ADMIN))],
    );
    fleet.found(1, "--shards 1");
    let address = &fleet.ports(1)[0];

    let native = |requests: &[Request]| {
        let mut socket = dial(address).unwrap();
        let preamble = Preamble {
            role: Role::Client,
            cluster: ClusterId::ANY,
            shard: ShardId(0),
            guards: Guards {
                tls: false,
                token: true,
            },
        };
        socket.write_all(&preamble.encode()).unwrap();
        requests
            .iter()
            .for_each(|request| socket.write_all(&request.to_frame().encode()).unwrap());

        let mut responses =
            std::iter::from_fn(|| Response::from_frame(read_frame(&socket).ok()?).ok());
        responses
            .find_map(|response| {
                if let Response::Refused(reason) = response {
                    Some(reason)
                } else {
                    None
                }
            })
            .unwrap()
    };
    let open: Batch = BatchBuilder::default().finish(Origin::Open { nonce: 1 });
    assert!(
        native(&[
            Request::Token(Token(READER.into())),
            Request::Batch(open.clone())
        ])
        .contains("this needs write")
    );
    for requests in [
        &[Request::Batch(open)][..],
        &[Request::Token(Token(vec![b'x'; 2000]))],
        &[],
    ] {
        assert_eq!(native(requests), "no token has come");
    }

    let mut redis = Redis::dial(address).unwrap();
    let replies = redis.run(&format!(
        "GET k; HELLO 3; AUTH wrong; AUTH {READER}; GET k; SET k v; MULTI; DEL k; EXEC; \
         AUTH default {WRITER}; SET k v; FLUSHALL"
    ));
    let starts = Vec::from_iter(
        replies
            .split("; ")
            .map(|reply| reply.split(' ').next().unwrap()),
    )
    .join(" ");
    let nothing = Redis::dial(address)
        .unwrap()
        .run(&format!("AUTH {READER}; GET none"))
        .replace("+OK; ", "");
    assert_eq!(
        starts,
        format!(
            "-NOAUTH -NOAUTH -WRONGPASS +OK {nothing} -NOPERM +OK -NOPERM -EXECABORT +OK +OK \
             -NOPERM"
        )
    );
    let [mut blocked, mut queued, mut admin] = [READER, WRITER, ADMIN].map(|token| {
        let mut redis = Redis::dial(address).unwrap();
        assert_eq!(redis.run(&format!("AUTH {token}")), "+OK");
        redis
    });
    blocked.send("XREAD BLOCK 0 STREAMS later 0");
    admin.await_blocked(1);
    queued.run("MULTI; SET queued v");
    save(&sandbox, "tokens", &format!("read {WRITER}\nadmin {ADMIN}"));
    eventually("the write token only reads", || {
        redis.run("DEL none").starts_with("-NOPERM")
    });
    assert!(queued.run("EXEC").starts_with("-NOPERM"));
    admin.run("XADD later * f v");
    assert_closed(blocked.try_reply());
    save(&sandbox, "tokens", &format!("admin {ADMIN}"));
    eventually("the token is withdrawn", || {
        redis.run("PING").starts_with("-NOAUTH")
    });

    let mut guest = dial(address).unwrap();
    let _ = guest.write_all(
        &[
            &b"*2\r\n$4\r\nAUTH\r\n$100000\r\n"[..],
            &[b'x'; 100_000],
            b"\r\n",
        ]
        .concat(),
    );
    assert_closed(guest.read_exact(&mut [0]));
}

#[test]
fn a_node_does_not_start_unguarded_or_with_files_that_make_no_sense() {
    let (sandbox, ours, theirs) = (Sandbox::new(), issue("ours"), issue("theirs"));
    let mut fleet = Fleet::new(&sandbox, "careless");
    fleet.init(1, 1, "--shards 1").ok();
    // It is refused before it listens.
    let open = fleet.ports(1)[0].replace("127.0.0.1", "0.0.0.0");
    fleet
        .offline(&format!(
            "serve --data-dir {} --listen {open}",
            fleet.dir(1)
        ))
        .fails(&["open beyond loopback", "--insecure"]);
    for (texts, reason) in [
        ([&ours[0], &ours[1], &theirs[2]], "is not the key of"),
        ([&theirs[0], &ours[1], &ours[2]], "peers would refuse"),
        (
            [&ours[0], &ours[2], &ours[2]],
            "from --tls-cert: it has no certificate",
        ),
        ([&ours[0], &ours[1], &ours[1]], "from --tls-key"),
    ] {
        fleet.serve_args = tls_flags(&sandbox, "node", &texts.map(String::clone));
        fleet.serve(1).fails(&[reason]);
    }
    fleet.serve_args = vec![format!("--tokens={}", save(&sandbox, "tokens", ADMIN))];
    assert!(!fleet.serve(1).fails(&["line 1"]).stderr.contains(ADMIN));
}
