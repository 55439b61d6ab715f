//! Files made by OpenSSL, and its client.

use crate::*;

/// Runs a shell script in the folder of the configuration file.
#[track_caller]
fn script(config: &std::path::Path, text: &str) -> Output {
    run_command(command(&["sh", "-ec", text]).current_dir(config.parent().unwrap()))
}

fn launch(front: SocketAddr, tls: &str, server: impl Display, make_files: &str) -> Launch {
    let launch = Launch::new(&https(front, tls, server));
    script(&launch.path("a.pem"), make_files).success();
    launch
}

/// One request; gives all that `s_client` printed.
fn s_client(lb: &Evenkeel, front: SocketAddr, flags: &str) -> String {
    let request = r"GET / HTTP/1.1\r\nHost: a.test\r\nConnection: close\r\n\r\n";
    let call = format!("printf '{request}' | openssl s_client -ign_eof -connect {front} {flags}");
    script(&lb.config_path(), &call).text()
}

#[track_caller]
fn assert_has(text: &str, parts: &[&str]) {
    for part in parts {
        assert!(text.contains(part), "no {part:?} in {text}");
    }
}

const FILES: &str = r#"certificates = [{ chain = "a.pem", key = "a.key" }]"#;
const EC_KEY: &str = "openssl ecparam -genkey -name prime256v1 -out a.key";
const SIGN: &str = "openssl req -x509 -key a.key -subj /CN=a.test -out a.pem";

#[test]
#[ignore = "run by make test-system"]
fn the_files_that_openssl_writes_serve() {
    let server = HttpServer::start("a");
    for make in [
        format!("{EC_KEY}; {SIGN} -text"),
        format!("openssl ecparam -genkey -name secp384r1 -out a.key; {SIGN}"),
        format!("openssl genrsa -traditional -out a.key 2048; {SIGN}"),
        format!("openssl genpkey -algorithm ed25519 -out a.key; {SIGN}"),
        format!("{EC_KEY}; {SIGN}; openssl x509 -in a.pem -addtrust serverAuth -out b; mv b a.pem"),
        format!(
            "{EC_KEY}; openssl req -new -key a.key -subj /CN=a.test |
             openssl x509 -req -signkey a.key -out a.pem"
        ),
        format!(
            "{EC_KEY}; {SIGN}; openssl pkcs12 -export -in a.pem -inkey a.key -passout pass: -out p
             openssl pkcs12 -in p -nodes -passin pass: -out a.pem; cp a.pem a.key"
        ),
    ] {
        let front = free_address();
        let lb = launch(front, FILES, &server, &make).start();
        for version in ["-tls1_2", "-tls1_3"] {
            assert_has(&s_client(&lb, front, version), &["HTTP/1.1 200"]);
        }
    }
}

#[test]
#[ignore = "run by make test-system"]
fn the_others_get_an_error_that_names_the_file() {
    let then = |change: &str| format!("{EC_KEY}; {SIGN}; openssl {change} -out b; mv b a.key");
    for (make, why) in [
        (
            format!("openssl genrsa -out a.key 1024; {SIGN}"),
            "1024 bits is too small",
        ),
        (
            format!("openssl ecparam -genkey -name secp256k1 -out a.key; {SIGN}"),
            "P-256",
        ),
        (
            then("pkey -in a.key -aes128 -passout pass:secret"),
            "is encrypted",
        ),
        (
            then("ec -in a.key -aes128 -passout pass:secret"),
            "is encrypted",
        ),
        (then("pkey -in a.key -outform DER"), "-inform DER"),
    ] {
        let launch = launch(free_address(), FILES, free_address(), &make);
        assert_has(&launch.cli(&["validate"]).exits(2).text(), &["a.key", why]);
    }
}

#[test]
#[ignore = "run by make test-system"]
fn s_client_verifies_resumes_and_is_verified() {
    let (server, front, ca) = (HttpServer::start("a"), free_address(), Ca::new("ca"));
    let make = "openssl req -x509 -newkey rsa:2048 -nodes -keyout ca.key -subj /CN=ca -out ca.pem
        openssl req -newkey rsa:2048 -nodes -keyout me.key -subj '/C=NL/O=A, B/CN=me' |
        openssl x509 -req -CA ca.pem -CAkey ca.key -set_serial 1 -out me.pem";
    let tls = format!(r#"{ONE_CERTIFICATE}, client_ca = "ca.pem""#);
    let lb = launch(front, &tls, &server, make)
        .file("a.pem", ca.server(&["a.test"]).bundle())
        .file("root.pem", &ca.pem)
        .start();
    for version in ["-tls1_3", "-tls1_2", "-tls1_2 -no_ticket"] {
        let flags = format!("{version} -servername a.test -CAfile root.pem -alpn http/1.1");
        let call = |more| s_client(&lb, front, &format!("{flags} {more}"));
        assert!(!call("").contains("HTTP/1.1 200"));
        let first = call("-groups X25519:P-384:P-256 -cert me.pem -key me.key -sess_out session");
        assert_has(
            &first,
            &["New, ", "return code: 0", "protocol: http/1.1", "X25519"],
        );
        assert_has(&call("-sess_in session"), &["Reused, ", "HTTP/1.1 200"]);
        let seen = server.last_request();
        assert_eq!(seen.header("x-client-subject"), Some(r"CN=me,O=A\, B,C=NL"));
    }
    let old = s_client(&lb, front, "-tls1_1 -cipher DEFAULT@SECLEVEL=0");
    assert_has(&old, &["alert", "no peer certificate"]);
}

#[test]
#[ignore = "run by make test-system"]
fn each_suggested_conversion_gives_a_file_that_validates() {
    let bundle = "openssl crl2pkcs7 -nocrl -certfile a.pem";
    let pfx = "openssl pkcs12 -export -in a.pem -inkey a.key -passout pass:secret";
    for (file, write) in [
        ("a.pem", "openssl x509 -in a.pem -outform DER".into()),
        ("a.pem", format!("{bundle} -outform DER")),
        ("a.pem", bundle.into()),
        ("a.pem", format!("{bundle} | sed s/PKCS7/CERTIFICATE/")),
        (
            "a.pem",
            "openssl x509 -in a.pem -addreject clientAuth".into(),
        ),
        ("a.pem", pfx.into()),
        ("a.pem", format!("{pfx} -legacy")),
        (
            "a.key",
            format!("{pfx} -legacy -certpbe NONE -keypbe PBE-SHA1-RC4-128"),
        ),
        ("a.key", format!("{pfx} -legacy -certpbe DES-CBC")),
        (
            "a.key",
            format!("{pfx} -certpbe PBE-SHA1-3DES -keypbe PBE-SHA1-3DES"),
        ),
        ("a.key", "openssl pkey -in a.key -outform DER".into()),
        (
            "a.key",
            "openssl pkcs8 -topk8 -in a.key -outform DER -passout pass:secret".into(),
        ),
        (
            "a.key",
            "openssl pkey -in a.key -aes128 -passout pass:secret".into(),
        ),
    ] {
        let make = format!("{EC_KEY}; {SIGN}; {write} > OLD; cp OLD {file}");
        let launch = launch(free_address(), FILES, free_address(), &make);
        let error = launch.cli(&["validate"]).exits(2).text();
        let mut command = error.split('`').nth(1).expect(&error).to_owned();
        if write.contains("-passout") {
            command += " -passin pass:secret";
        }
        script(&launch.path(file), &format!("{command}; mv NEW {file}")).success();
        launch.cli(&["validate"]).success();
    }
}

#[test]
#[ignore = "run by make test-system"]
fn an_unusual_server_works_or_has_a_plain_reason() {
    let ca = "openssl req -x509 -newkey rsa:2048 -nodes -keyout ca.key -subj /CN=ca -out ca.pem";
    let (p256, p521) = (
        "ec -pkeyopt ec_paramgen_curve:P-256",
        "ec -pkeyopt ec_paramgen_curve:P-521",
    );
    let policies = "-addext certificatePolicies=critical,1.2.3";
    for (key, issuing, serving, outcome) in [
        (p521, "", "-tls1_2", "TLS handshake done"),
        (p521, "", "-tls1_2 -groups P-521", "TLS handshake done"),
        (p521, "", "-tls1_3 -groups P-521", "TLS handshake done"),
        ("rsa-pss", "", "-tls1_2", "an RSA-PSS key"),
        ("rsa-pss", "", "-tls1_3", "an RSA-PSS key"),
        (p256, policies, "-tls1_2", "such as certificatePolicies"),
        (p256, "-sha1", "-cipher DEFAULT@SECLEVEL=0", "such as SHA-1"),
    ] {
        let (front, server) = (free_address(), free_address());
        let launch = Launch::new(&format!(
            r#"
            listeners.in = {{ protocol = "tcp", address = "{front}", pool = "p" }}
            [pools.p]
            servers = ["{server}"]
            tls.ca = "ca.pem"
            check = {{ type = "tls", interval = "10s", timeout = "10s" }}
            "#
        ));
        let make = format!(
            "{ca}; openssl req -x509 -newkey {key} -nodes -keyout a.key -subj /CN=a -out a.pem \
             -CA ca.pem -CAkey ca.key -addext basicConstraints=CA:FALSE \
             -addext subjectAltName=IP:127.0.0.1 {issuing}"
        );
        script(&launch.path("a.pem"), &make).success();
        let serve =
            format!("exec openssl s_server -www -accept {server} -cert a.pem -key a.key {serving}");
        let mut serve = command(&["sh", "-c", &serve]);
        let _server = Daemon::spawn(serve.current_dir(launch.path("")));
        eventually("the server listens", || try_connect(server).is_ok());
        assert_has(&launch.cli(&["probe"]).text(), &[outcome]);
    }
}

#[test]
#[ignore = "run by make test-system"]
fn a_server_name_that_is_no_host_name_completes_the_handshake() {
    let (server, front) = (HttpServer::start("a"), free_address());
    let make =
        format!("{EC_KEY}; {SIGN}; openssl req -x509 -key a.key -subj /CN=b.test -out b.pem");
    let both = FILES.replace("}]", r#"}, { chain = "b.pem", key = "a.key" }]"#);
    let lb = launch(front, &both, &server, &make).start();
    for version in ["-tls1_2", "-tls1_3"] {
        for (name, served) in [
            ("B.test:8443", "b.test"),
            ("c.test:8443", "a.test"),
            ("'[::1]:443'", "a.test"),
            ("'not a name'", "a.test"),
        ] {
            let printed = s_client(&lb, front, &format!("{version} -servername {name}"));
            assert_has(
                &printed,
                &["HTTP/1.1 200", &format!("subject=CN = {served}")],
            );
        }
    }
}

#[test]
#[ignore = "run by make test-system"]
fn such_a_name_does_not_get_around_client_certificates() {
    let (server, front) = (HttpServer::start("a"), free_address());
    let tls = format!("{FILES}, client_ca = 'a.pem'");
    let lb = launch(front, &tls, &server, &format!("{EC_KEY}; {SIGN}")).start();
    for version in ["-tls1_2", "-tls1_3"] {
        s_client(&lb, front, &format!("{version} -servername a.test:8443"));
    }
    assert_eq!(server.request_count(), 0);
    let printed = s_client(&lb, front, "-servername a.test:8443 -cert a.pem -key a.key");
    assert_has(&printed, &["HTTP/1.1 200"]);
}
