//! `respond` and `error_pages`.

use crate::*;

#[test]
fn a_route_responds_by_itself() {
    let routes = r#"routes = [
        { path = '/text', respond = { body = " é\n", headers.X-Host.format = '{host}' } },
        { path = '/typed', respond = { body = '{}', headers.Content-Type = 'application/json' } },
        { path = '/file', respond = { status = 503, file = 'big.PNG' } },
        { path = '/none', respond.status = 204 },
    ]"#;
    let setup = Setup::new("http")
        .top(LOG)
        .server(free_address())
        .listener(routes);
    let lb = setup.launch().file("big.PNG", pattern(1 << 20)).start();
    // On one connection, so that wrong framing shows.
    let mut conn = Conn::open(setup.front);
    let head = conn.request("HEAD", "/file", &[], b"");
    assert_eq!(head.header("Content-Length"), Some("1048576"));
    let none = conn.get("/none");
    assert_eq!((none.status, none.header("Content-Length")), (204, None));
    let file = conn.get("/file");
    assert_eq!(
        (file.status, file.all("Content-Type")),
        (503, vec!["image/png"])
    );
    assert!(file.body == pattern(1 << 20));
    assert_eq!(conn.get("/typed").all("Content-Type"), ["application/json"]);
    let text = conn.request("GET", "/text", &[("Host", "a.test")], b"");
    assert_eq!(
        (&*text.text(), text.header("X-Host")),
        (" é\n", Some("a.test"))
    );
    assert_eq!(text.all("Content-Type"), ["text/plain; charset=utf-8"]);
    assert_eq!(logged(&lb, "/text")["reason"], "respond");
}

#[test]
fn error_pages_replace_only_our_own_bodies() {
    let server = HttpServer::start("a");
    server.set_status(503);
    let setup = (Setup::new("http")
        .server(&server)
        .other_pool("dead", free_address()))
    .listener("error_pages = { 5xx = 'error.json', 503 = 'down.html' }")
    .listener(
        "routes = [{ path = '/dead', pool = 'dead' }, { path = '/off', respond.status = 503 },
                       { path = '/own', respond = { status = 503, body = 'own' } }]",
    );
    let _lb = (setup
        .launch()
        .file("error.json", "{}")
        .file("down.html", "<p>"))
    .start();
    let dead = get(setup.front, "/dead");
    assert_eq!((dead.status, &*dead.text()), (502, "{}"));
    assert_eq!(dead.all("Content-Type"), ["application/json"]);
    assert!(
        dead.header("Proxy-Status")
            .unwrap()
            .contains("connection_refused")
    );
    let texts = ["/off", "/own", "/"].map(|target| get(setup.front, target).text());
    assert_eq!(texts, ["<p>", "own", "a"]);
    assert!(get(setup.front, "/a b c").text().starts_with("400"));
}

#[test]
fn pages_are_read_at_load_and_a_bad_one_changes_nothing() {
    let setup = Setup::new("http").server(free_address());
    let with_page = |file: &str| setup.listener(&format!("error_pages.502 = '{file}'"));
    let lb = with_page("a.html").launch().file("a.html", "one").start();
    lb.write("a.html", "two");
    lb.write("big.html", vec![b' '; (1 << 20) + 1]);
    for (file, cause) in [
        ("none", "No such file"),
        ("big.html", "1MiB"),
        ("cwd", "regular file"),
    ] {
        let output = lb.try_reload(&with_page(file).text());
        let text = output.text();
        assert!(
            text.contains("listeners.front.error_pages.502") && text.contains(cause),
            "{text}"
        );
        assert_ne!(output.code, Some(0));
        assert_eq!(get(setup.front, "/").text(), "one");
    }
    lb.reload(&with_page("a.html").text());
    assert_eq!(get(setup.front, "/").text(), "two");
}
