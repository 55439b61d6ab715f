use std::path::Path;

use super::*;
use crate::config;

/// A name, a port, a weight and a priority.
type Row = (char, u16, u32, u32);

const A: Row = ('a', 1, 10, 0);
const B: Row = ('b', 2, 10, 0);
const C: Row = ('c', 3, 10, 0);

fn server((name, port, weight, priority): Row) -> Server {
    Server {
        name: name.into(),
        address: format!("127.0.0.1:{port}").parse().unwrap(),
        weight,
        priority,
        check_port: None,
        drained: false,
    }
}

struct Fixture {
    overrides: ServerOverrides,
    config: Config,
}

impl Fixture {
    fn new(file: &[Row]) -> Self {
        let text = "listeners.l = { protocol = 'tcp', address = '127.0.0.1:80', pool = 'p' }\n\
                    pools.p.servers = '127.0.0.1:1'";
        let config = config::parse(text, Path::new("/evenkeel.toml")).unwrap();
        let overrides = ServerOverrides::default();
        let mut rig = Self { overrides, config };
        rig.reload(file);
        rig
    }

    fn reload(&mut self, file: &[Row]) {
        let pool = std::sync::Arc::make_mut(self.config.pools.get_mut("p").unwrap());
        pool.servers = file.iter().copied().map(server).collect();
        self.overrides.reconcile(&self.config);
    }

    fn set(&mut self, name: &str, wanted: Option<Row>) -> bool {
        let (file, wanted) = (&self.config.pools["p"].servers, wanted.map(server));
        self.overrides.set("p", file, name, wanted.as_ref())
    }

    #[track_caller]
    fn lists(&self, rows: &[Row]) {
        let (file, mut listed) = (&self.config.pools["p"].servers, Vec::new());
        self.overrides
            .visit("p", file, |it| listed.push(it.clone()));
        assert_eq!(listed, Vec::from_iter(rows.iter().copied().map(server)));
    }
}

#[test]
fn changes_keep_the_files_order_and_outlast_its_other_changes() {
    let (mut rig, moved) = (Fixture::new(&[B, C]), ('b', 9, 10, 0));
    rig.set("a", Some(A));
    rig.set("b", Some(moved));
    rig.lists(&[moved, C, A]);
    rig.set("c", None);
    let d = ('d', 4, 10, 0);
    rig.reload(&[d, B, ('c', 3, 20, 0)]);
    rig.lists(&[d, moved, A]);
}

#[test]
fn the_file_wins_only_the_setting_that_it_changes() {
    let mut rig = Fixture::new(&[A]);
    rig.set("a", Some(('a', 9, 5, 5)));
    rig.reload(&[('a', 1, 20, 0)]);
    rig.lists(&[('a', 9, 20, 5)]);
    rig.reload(&[('a', 1, 10, 1)]);
    rig.lists(&[('a', 9, 10, 1)]);
}

#[test]
fn a_file_that_adds_moves_or_drops_the_server_ends_the_change() {
    let mut rig = Fixture::new(&[A, B]);
    rig.set("a", None);
    rig.set("b", Some(('b', 2, 1, 0)));
    rig.set("c", Some(('c', 9, 1, 0)));
    rig.reload(&[('a', 7, 10, 0), C]);
    rig.lists(&[('a', 7, 10, 0), C]);
    rig.reload(&[A, B]);
    rig.lists(&[A, B]);
}

#[test]
fn nothing_is_kept_of_an_undone_change_or_a_removed_pool() {
    let mut rig = Fixture::new(&[A]);
    for (name, wanted) in [("b", Some(B)), ("b", None), ("a", None), ("a", Some(A))] {
        rig.set(name, wanted);
    }
    assert!(rig.overrides.0["p"].is_empty());
    rig.set("b", Some(B));
    rig.config.pools.clear();
    rig.overrides.reconcile(&rig.config);
    assert!(rig.overrides.0.is_empty());
}

#[test]
fn one_address_of_a_name_can_be_removed() {
    let mut rig = Fixture::new(&[A]);
    rig.set("web.test@127.0.0.1:80", None);
    rig.reload(&[A]);
    assert!(rig.overrides.is_removed("p", "web.test@127.0.0.1:80"));
    assert!(!rig.overrides.is_removed("p", "web.test@127.0.0.2:80"));
}

#[test]
fn a_full_table_takes_no_new_name() {
    let mut rig = Fixture::new(&[A]);
    assert!((0..MOST).all(|n| rig.set(&n.to_string(), None)));
    assert!(!rig.set("b", Some(B)));
    assert!(rig.set("0", Some(B)));
}

/// The model: each setting is as whoever changed it last has it.
#[test]
fn any_history_lists_what_was_said_last() {
    for seed in 0..200 {
        let mut random = fastrand::Rng::with_seed(seed);
        let (mut rig, mut in_file, mut listed) = (Fixture::new(&[]), None::<Row>, None::<Row>);
        for _ in 0..30 {
            let row = ('a', random.u16(1..3), random.u32(..2), random.u32(..2));
            let said = (random.u8(..4) > 0).then_some(row);
            if random.bool() {
                // The runtime refuses to remove what is not there.
                if said.or(listed).is_some() {
                    rig.set("a", said);
                }
                listed = said;
            } else {
                rig.reload(said.as_slice());
                listed = match (in_file, said) {
                    (Some(old), Some(new)) if old.1 == new.1 => listed.map(|mut it| {
                        it.2 = if old.2 == new.2 { it.2 } else { new.2 };
                        it.3 = if old.3 == new.3 { it.3 } else { new.3 };
                        it
                    }),
                    (None, None) => listed,
                    _ => said,
                };
                in_file = said;
            }
            let handed = serde_json::to_string(&rig.overrides).unwrap();
            rig.overrides = serde_json::from_str(&handed).unwrap();
            rig.lists(listed.as_slice());
        }
    }
}
