//! Files for web sites, beside HAProxy, with every mix of some hosts, paths and clients.

use crate::{
    pair::{Ask, Pair},
    sample,
    servers::{self, Mock},
};

#[test]
#[ignore = "run by make test-system"]
fn minio_gives_every_host_the_rules_that_name_none() {
    let servers = Mock::start::<3>(servers::http);
    let pair = Pair::start(&sample("minio"), &servers);
    let hosts = [
        "console.example.test",
        "S3.example.test",
        "a.s3.example.test",
        "other.test",
    ];
    let targets = ["/", "/up", "/minio/metrics", "/minio/metrics/x"];
    assert_eq!(
        pair.same_for(&Ask::at(1), &hosts, &targets),
        "200 403 503 one three two"
    );
    let delete = Ask {
        method: "DELETE",
        ..Ask::at(1)
    };
    assert_eq!(pair.same_for(&delete, &hosts[2..3], &targets), "200 405");
}

#[test]
#[ignore = "run by make test-system"]
fn keycloak_redirects_to_tls_and_keeps_its_admin_pages_for_staff() {
    let servers = Mock::start::<2>(servers::http);
    let pair = Pair::start(&sample("keycloak"), &servers);
    let targets = [
        "/",
        "/admin/?a=b",
        "/realms/shop/x",
        "/realms/master/x",
        "/resources/a.css",
        "/realms",
    ];
    assert_eq!(
        pair.same_for(&Ask::at(1), &["example.test"], &targets),
        "301"
    );
    let secure = Ask {
        sni: Some("localhost"),
        headers: vec![("X-Test", "forged")],
        ..Ask::at(2)
    };
    assert_eq!(
        pair.same_for(&secure, &["example.test"], &targets),
        "403 one"
    );

    pair.settles(&Ask::at(3), "one two");
    for address in pair.addresses(3) {
        let first = Ask::at(3).response(address).unwrap();
        let cookie = first
            .header("set-cookie")
            .unwrap()
            .split(';')
            .next()
            .unwrap();
        assert!(cookie.starts_with("NODE="), "{cookie}");
        for _ in 0..4 {
            let next = crate::request(address, "GET", "/", &[("Cookie", cookie)], b"");
            assert_eq!(next.header("x-server"), first.header("x-server"));
        }
    }
}

#[test]
#[ignore = "run by make test-system"]
fn nextcloud_rewrites_prefixes_and_hides_files() {
    let servers = Mock::start::<4>(servers::http);
    let pair = Pair::start(&sample("nextcloud"), &servers);
    let targets = "/ /.well-known/caldav /.well-known/acme-challenge/x /.git/HEAD /CONFIG.php /data /data/x \
        /robots.txt /push /push/ /push/ws?a=b /pushy /data/../x /Config /push/push/x /office /officer /office/ /office/a/b?c";
    let targets = Vec::from_iter(targets.split_whitespace());
    let all = pair.same_for(
        &Ask::at(1),
        &["cloud.example.test", "old.example.test"],
        &targets,
    );
    assert_eq!(all, "200 301 302 403 four one three two");
}

#[test]
#[ignore = "run by make test-system"]
fn synapse_joins_tests_of_one_path_and_negates_a_query() {
    let servers = Mock::start::<4>(servers::http);
    let pair = Pair::start(&sample("synapse"), &servers);
    let hosts = [
        "matrix.example.test",
        "matrix.example.test:443",
        "example.test",
    ];
    let targets = "/ /a.png /_matrix /_matrix.png /_matrix/a.jpg /_synapse/client/a.png /_synapse/admin \
        /_matrix/client/v3/sync /_matrix/client/r0/sync?since=1 /_matrix/client/v3/sync/x";
    let targets = Vec::from_iter(targets.split_whitespace());
    assert_eq!(
        pair.same_for(&Ask::at(1), &hosts, &targets),
        "four one three two"
    );
    let headers = vec![
        ("Cookie", "a=b; beta=yes"),
        ("User-Agent", "Some Mobile, 1.0"),
    ];
    assert_eq!(
        pair.same_for(
            &Ask {
                headers,
                ..Ask::at(1)
            },
            &hosts,
            &targets
        ),
        "one three two"
    );
}
