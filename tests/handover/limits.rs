//! Connections that move still count toward their client's limit.

use crate::*;

#[test]
fn moved_connections_count_for_the_client_that_their_proxy_header_named() {
    let server = HttpServer::start("a");
    for protocol in ["tcp", "http"] {
        let setup = patient(protocol).listener("accept_proxy_protocol = '127.0.0.1'");
        let setup = setup.top("workers = 2").server(&server);
        let (lb, front) = setup.start();
        let from = |client: &str| {
            let mut conn = Conn::open(front);
            conn.send(format!("PROXY TCP4 {client} 192.0.2.1 4000 80\r\n"));
            conn
        };
        let is_served = |conn: &mut Conn| {
            conn.try_send(request_bytes("GET", "/", &[], b"")).is_ok()
                && conn.read_response().is_ok()
        };
        let mut open = Vec::from(["192.0.2.7"; 3].map(from));
        assert!(open.iter_mut().all(is_served));
        lb.rewrite(&setup.listener("max_connections_per_client = 2").text());
        upgrade_and_see_the_old_process_end(&lb);
        assert!(open.iter_mut().all(is_served));
        assert!(!is_served(&mut from("192.0.2.7")));
        assert!(is_served(&mut from("192.0.2.8")));
        open.truncate(1);
        wait_for("the client has room again", || {
            is_served(&mut from("192.0.2.7")).then_some(())
        });
    }
}
