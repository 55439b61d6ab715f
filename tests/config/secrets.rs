//! No error or warning shows a private key or a password, wherever it was pasted.

use std::path::Path;

use super::command::{Run, assert_refused, evenkeel, file, route, validate};

#[track_caller]
fn assert_hidden(run: &Run, secret: &str) {
    assert!(!run.stderr.is_empty());
    for piece in secret.as_bytes().windows(7) {
        let piece = str::from_utf8(piece).unwrap();
        assert!(!run.stderr.contains(piece), "{piece} in:\n{}", run.stderr);
    }
}

#[test]
fn a_pasted_private_key() {
    for algorithm in [&rcgen::PKCS_ECDSA_P256_SHA256, &rcgen::PKCS_ED25519] {
        let pem = rcgen::KeyPair::generate_for(algorithm)
            .unwrap()
            .serialize_pem();
        let lines: Vec<_> = pem.lines().filter(|line| !line.starts_with('-')).collect();
        let body = lines.concat();
        for pasted in [
            format!("\"\"\"\n{pem}\"\"\""),
            format!("'''{pem}'''"),
            format!("{pem:?}"),
            format!("\"{pem}\""),
            format!("'{}'", pem.replace('\n', " ")),
            format!("'{}'", pem.replace('\n', "\\n")),
            format!("'{body}'"),
            format!("'''\n{}'''", lines.join("\n")),
            body.clone(),
            pem.clone(),
        ] {
            for text in [
                file(
                    "https",
                    &format!("tls.certificates = [{{ chain = 'site.pem', key = {pasted} }}]"),
                    "",
                ),
                file(
                    "https",
                    &format!("tls.certificates.private_key = {pasted}"),
                    "",
                ),
                file("http", "", &format!("tls.chain = {pasted}")),
                file("http", "", &format!("tls.server_name = {pasted}")),
            ] {
                let run = validate(&text, &["--print"]);
                assert_refused(&run, &["lb.toml:"]);
                assert_hidden(&run, &body);
            }
        }
        // The key's own file, named by mistake.
        assert_hidden(&validate(&pem, &[]), &body);
    }
}

#[test]
fn the_error_says_where_a_key_belongs() {
    let line = "tls.certificates = { chain = 'site.pem', key = '-----BEGIN PRIVATE KEY-----' }";
    let run = validate(file("https", line, ""), &[]);
    assert_refused(
        &run,
        &["tls.certificates.key", "lb.toml:5:", "save it in a file"],
    );
}

#[test]
#[rustfmt::skip]
fn passwords() {
    let pool = |line: &str| file("http", "", line);
    for text in [
        pool("servers = 'postgres://app:hunter2@db.test/app'"),
        pool("servers = 'app:hunter2@db.test'"),
        pool("servers = 'https://app:hunter2@db.test:1'"),
        pool("check.password = 'hunter2'"),
        pool("check.password = hunter2"),
        pool("check.password = “hunter2”"),
        pool("password: hunter2"),
        pool("check = { type = 'redis', password_env = 'hunter2!' }"),
        pool("check = { type = 'redis', password_env = 'hunter2' }"),
        pool("check = { type = 'redis', password_env = 'hunter2', interval = 5 }"),
        pool("check.password_env = hunter2"),
        pool("check.password-env = 'hunter2'"),
        pool("check.path = 'up?token=hunter2'"),
        pool("check.path = 'up?key=hunter2&jwt=hunter2'"),
        format!("admin.token_file = 'hunter2-Zx_9kLmq'\n{}", pool("")),
        pool("check.path = 'http://app:hunter2@a.test/'"),
        pool("check = { headers = { Authorization = 'Basic hunter2' }, interval = 5 }"),
        pool("check.headers = 'X-Api-Key: hunter2'"),
        route("host = '_', request_headers.set.X-Auth-Token = 'hunter2'"),
        route("request_headers.set.Authorization = '$hunter2'"),
        file("tcp", "", r#"check = { send = "AUTH hunter2\r\nROLE\r\n", expect = "master" }"#),
    ] {
        assert_hidden(&validate(text, &[]), "hunter2");
    }
    assert_hidden(&validate(pool("check.headers.X-Api-Key = 73519046"), &[]), "73519046");
    let token = "5f0c1de29ab34c6d8e7f90a1b2c3d4e5";
    assert_hidden(&validate(format!("admin.token_file = '{token}'\n{}", pool("")), &[]), token);
    let flags = ["run", "--listen", "tcp://127.0.0.1:1", "--server", "app:hunter2@db.test:1"];
    assert_hidden(&evenkeel(Path::new("/"), &flags), "hunter2");
}

#[test]
fn other_lines_are_still_quoted() {
    for line in [
        "sticky = { by = 'cookie', ttl = 5 }",
        "hash_key = 'cookie:Id'",
        "tls = { ca = '/etc/ssl/certificates/of/the/whole/company/in/one/folder', verify = 1 }",
    ] {
        assert_refused(&validate(file("http", "", line), &[]), &[line]);
    }
}
