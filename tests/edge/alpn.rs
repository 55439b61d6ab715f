//! `tls.alpn`.

use crate::*;

fn launch(protocol: &str, front: SocketAddr, alpn: &str, server: impl Display) -> Launch {
    let tls = format!("{ONE_CERTIFICATE}, alpn = {alpn}");
    Launch::new(&https(front, &tls, server).replace("https", protocol))
}

#[test]
fn a_tls_listener_agrees_to_the_first_of_its_protocols_that_the_client_offers() {
    let (server, front, ca) = (TcpServer::echo(), free_address(), Ca::new("ca"));
    let _lb = launch("tls", front, r#"["h2", "postgresql"]"#, &server)
        .file("a.pem", ca.server(&["a.test"]).bundle())
        .start();
    for version in VERSIONS {
        let agreed = |offered: &[&str]| {
            let client = TlsClient::with(&ca.pem, None, &[version]).alpn(offered);
            let mut stream = client.connect(front, "a.test").ok()?;
            assert_echoes(&mut stream);
            Some(stream.conn.alpn_protocol().unwrap_or_default().to_vec())
        };
        assert_eq!(agreed(&["postgresql", "h2"]).unwrap(), b"h2");
        assert_eq!(agreed(&["imap", "postgresql"]).unwrap(), b"postgresql");
        assert_eq!(agreed(&[]).unwrap(), b"");
        assert_eq!(agreed(&["imap"]), None);
    }
}

#[test]
fn a_list_that_cannot_work_is_refused() {
    for (protocol, alpn, wanted) in [
        ("https", "'h2'", "always offers HTTP/2 and HTTP/1"),
        ("tls", "'h2,http/1.1'", r#"alpn = ["h2", "http/1.1"]"#),
        ("tls", "''", "1 to 255 bytes"),
    ] {
        let launch = launch(protocol, free_address(), alpn, free_address());
        let text = launch.cli(&["validate"]).exits(2).text();
        assert!(text.contains(wanted), "{text}");
    }
}
