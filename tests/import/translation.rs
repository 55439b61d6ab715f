//! What single settings become.

use crate::{import, launch};

/// Imports a `listen` section with these lines, and finds each wanted text in the result.
#[track_caller]
fn becomes(lines: &str, code: i32, wanted: &[&str]) {
    let lines = lines.replace("; ", "\n");
    let server = if lines.contains("server a") {
        ""
    } else {
        "server a 127.0.0.1:9001"
    };
    let bind = if lines.contains("bind ") {
        ""
    } else {
        "bind 127.0.0.1:8080"
    };
    let toml = import(format!(
        "defaults\nmode http\nlisten web\n{bind}\n{server}\n{lines}\n"
    ))
    .exits(code)
    .stdout;
    let unwrapped = toml.replace("\n#  ", "");
    for wanted in wanted {
        match wanted.strip_prefix("no ") {
            Some(unwanted) => assert!(!toml.contains(unwanted), "{unwanted} is in\n{toml}"),
            None => assert!(unwrapped.contains(wanted), "{wanted} is not in\n{toml}"),
        }
    }
    launch(&toml).cli(&["validate", "--strict"]).success();
}

#[test]
fn addresses() {
    becomes(
        "bind *:80,:81",
        0,
        &[r#"address = ["0.0.0.0:80", "0.0.0.0:81"]"#],
    );
    becomes(
        "bind :80; bind :::80",
        0,
        &[r#"address = ["0.0.0.0:80", "[::]:80"]"#],
    );
    becomes("bind :::80 v6only", 0, &[r#"address = "[::]:80""#]);
    becomes(
        "bind :80; bind :81 accept-proxy",
        0,
        &[
            "[listeners.web-80]",
            r#"accept_proxy_protocol = ["0.0.0.0/0", "::/0"]"#,
        ],
    );
    becomes(
        "bind :443 ssl crt site.pem; bind quic4@:443 ssl crt site.pem alpn h3",
        0,
        &["http3 = true"],
    );
    becomes("bind :80; bind /run/web.sock", 1, &["only on IP addresses"]);
    becomes(
        "bind :80,:81; server a app.test:+1000",
        0,
        &["app.test:1080", "app.test:1081", r#"pool = "web-81""#],
    );
    becomes(
        "server a ::1:9001; server b unix@/run/b.sock",
        0,
        &["[::1]:9001", "unix:/run/b.sock"],
    );
    becomes(
        "server a 127.0.0.1:1; server-template b 5 _app._tcp.test resolvers dns; resolvers dns; nameserver one 127.0.0.1:53",
        0,
        &[
            "srv://_app._tcp.test",
            r#"dns.nameservers = ["127.0.0.1:53"]"#,
        ],
    );
}

#[test]
fn checks() {
    becomes("option httpchk /up", 0, &[r#"check.type = "none""#]);
    becomes(
        "server a 127.0.0.1:9001 check",
        0,
        &[
            r#"type = "tcp""#,
            r#"interval = "2s""#,
            "healthy_threshold = 2",
            "fail_open = false",
            "first_probe",
        ],
    );
    becomes(
        "timeout check 10s; option redis-check; server a 127.0.0.1:9001 check inter 3000",
        0,
        &[r#"timeout = "3s""#],
    );
    becomes(
        r"option httpchk GET /up HTTP/1.1\r\nHost:\ app.test; http-check expect string ok; server a 127.0.0.1:9001 check",
        0,
        &[
            r#"host = "app.test""#,
            r#"expect = "ok""#,
            r#"status = "200-599""#,
            "no method",
        ],
    );
    becomes(
        "option httpchk; http-check disable-on-404; server a 127.0.0.1:9001 check downinter 1m",
        0,
        &[
            r#"method = "OPTIONS""#,
            "drain_status = 404",
            r#"unhealthy_interval = "1m""#,
        ],
    );
    becomes(
        "option httpchk; no option httpchk; server a 127.0.0.1:9001 check port 81; server b 127.0.0.1:9002 check port 82",
        0,
        &["check_port = 81", "check_port = 82", r#"type = "tcp""#],
    );
    becomes(
        r"mode tcp; option tcp-check; tcp-check send \xff\x00; server a 127.0.0.1:9001 check",
        0,
        &[r#"send_hex = "ff00""#],
    );
    becomes(
        "mode tcp; option mysql-check user probe; server a 127.0.0.1:9001 check",
        0,
        &[r#"type = "mysql""#, r#"user = "probe""#],
    );
    becomes(
        "mode tcp; option pgsql-check user a; server a 127.0.0.1:9001 check",
        0,
        &["00000010000300007573657200610000"],
    );
    becomes(
        "option httpchk; server a 127.0.0.1:9001 check; server b 127.0.0.1:9002 backup",
        1,
        &["so this one is too"],
    );
}

#[test]
fn timeouts_and_limits() {
    becomes(
        "",
        0,
        &[r#"idle_timeout = "365d""#, r#"response_timeout = "365d""#],
    );
    becomes(
        "timeout client 30s; timeout server 60000; timeout tunnel 1h",
        0,
        &[r#"idle_timeout = "1h""#, "no response_timeout"],
    );
    becomes(
        "timeout connect 3s; server a 127.0.0.1:9001 maxconn 5",
        0,
        &["max_connections = 5", r#"queue = { timeout = "3s""#],
    );
    let table =
        "stick-table type ip size 1k store conn_cur,http_req_rate(10s); http-request track-sc0 src";
    becomes(
        &format!("{table}; http-request deny if {{ sc_http_req_rate(0) gt 20 }}"),
        0,
        &[r#"rate_limit = { rate = 20, per = "10s" }"#],
    );
    becomes(
        &format!("{table}; http-request deny if {{ sc0_conn_cur ge 5 }}"),
        0,
        &["max_connections_per_client = 4"],
    );
    becomes(
        &format!("{table}; http-request deny if {{ path /login }} {{ sc_http_req_rate(0) gt 3 }}"),
        0,
        &[r#"{ path_exact = "/login", pool = "web", rate_limit"#],
    );
}

#[test]
fn balancing() {
    becomes("balance hdr(X-User)", 0, &[r#"hash_key = "header:X-User""#]);
    becomes(
        "stick-table type ip size 1k expire 1h; stick on src",
        0,
        &[r#"sticky = { by = "source_ip", ttl = "1h" }"#],
    );
    becomes(
        "stick-table type ip size 1; stick on dst",
        0,
        &["failback = false"],
    );
    becomes("balance url_param id", 1, &["hashes only"]);
}

#[test]
fn rules() {
    becomes(
        "http-request deny if { path /a } || { path_beg /a/ }",
        0,
        &[r#"{ path = "/a", respond = { status = 403, literal = true } }"#],
    );
    becomes(
        "http-request deny if { hdr(host) a.test:81 }",
        0,
        &[r#"header = { host = "a.test:81" }"#],
    );
    becomes(
        "bind :80,:81; http-request deny if { dst_port 81 }",
        0,
        &["[listeners.web-81]", "respond"],
    );
    becomes(
        "http-request set-var(txn.path) path; http-request deny if { var(txn.path) -m beg /a/ }",
        0,
        &[r#"path = "/a/""#],
    );
    becomes(
        r"reqrep ^([^\ :]*)\ /old/(.*) \1\ /new/\2",
        0,
        &[r#"path = "/old/", replace_prefix = "/new/""#],
    );
    becomes(
        "http-request set-path /app%[path]",
        0,
        &[r#"path = "/", replace_prefix = "/app/""#],
    );
    becomes(
        r"http-request replace-path /old/(.*) /\1",
        1,
        &["start it with ^"],
    );
    becomes(
        r"reqadd X-A:\ b; rspidel ^Server:.*; compression algo gzip",
        0,
        &[r#"X-A = "b""#, r#"remove = ["Server"]"#, "compress = true"],
    );
    becomes(
        "http-request set-header X-User %[ssl_c_s_dn]",
        1,
        &[r#"request_headers.remove = ["X-User"]"#],
    );
}

#[test]
fn the_stats_page_stays_closed_if_it_had_a_login() {
    let stats = "listen stats; bind :8404; stats uri /stats";
    becomes(
        stats,
        0,
        &[r#"admin = { address = "0.0.0.0:8404", public_status = true }"#],
    );
    becomes(
        &format!("{stats}; stats auth a:b"),
        0,
        &[r#"admin.address = "0.0.0.0:8404""#, "no public_status"],
    );
}

#[test]
fn blocks_and_inherited_defaults() {
    becomes(
        ".if version_atleast(2.4); retries 5; .else; retries 6; .endif",
        0,
        &["retries = 5"],
    );
    becomes(".if defined(FAST); retries 5; .endif", 1, &["no retries ="]);
    let sections = "defaults a; retries 7; defaults b from a; timeout connect 9s; defaults; backend c from b; server c 127.0.0.1:1";
    becomes(sections, 0, &["retries = 7", r#"connect_timeout = "9s""#]);
}

#[test]
fn what_would_pass_or_break_unnoticed() {
    becomes(
        "stats uri /st; stats auth a:b",
        0,
        &["{ path_regex = '^/st', respond = { status = 404 } }"],
    );
    becomes("stats enable", 0, &["query = { stats = true }"]);
    becomes(
        "http-request deny if { src ::/0 }",
        0,
        &["routes = [{ respond = { status = 403 } }]"],
    );
    becomes(
        "http-request deny if { urlp(q) bad }",
        0,
        &["split only at"],
    );
    becomes(
        "http-response add-header Set-Cookie b=2",
        1,
        &["replaces a header"],
    );
    becomes(
        "cookie S prefix; server a 127.0.0.1:9001 cookie a",
        1,
        &["ends those sessions"],
    );
    becomes(
        "server a 127.0.0.1:9001 ssl ca-file ca.pem",
        1,
        &["must also name this address"],
    );
    becomes("server b 127.0.0.1:9002 backup", 0, &["retries = 0"]);
    becomes(
        "balance first; server b 127.0.0.1:9002 id 1",
        1,
        &["sort them"],
    );
    becomes(
        "http-request del-header X-Forwarded-For",
        0,
        &["adds its own"],
    );
}

#[test]
fn a_carriage_return_does_not_end_a_comment() {
    becomes("# was:\rretries 7", 0, &["no retries ="]);
    becomes("timeout connect 9s\rretries 7", 0, &["retries = 7"]);
}
