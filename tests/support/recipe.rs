//! Runs a recipe from the manual as it is printed there, on free ports.

use std::{collections::HashMap, env, fs, net::SocketAddr, path::Path};

use super::{BINARY, Evenkeel, HttpServer, Launch, command, free_address, run_command};

const LOOPBACK: &str = "127.0.0.1:";

/// The text under one heading, with each `127.0.0.1:PORT` moved to a free port.
///
/// ```ignore
/// let recipe = Recipe::read("canary.md", "Send 5% to a canary");
/// let _servers = [recipe.server(9001, "stable"), recipe.server(9002, "canary")];
/// recipe.run_console(&recipe.launch().start());
/// ```
pub struct Recipe {
    text: String,
    addresses: HashMap<u16, SocketAddr>,
}

impl Recipe {
    /// `page` is a file in `docs`. The recipe ends at the next heading of level 2 or deeper.
    #[track_caller]
    pub fn read(page: &str, heading: &str) -> Self {
        let docs = Path::new(env!("CARGO_MANIFEST_DIR")).join("docs");
        let page = fs::read_to_string(docs.join(page)).unwrap();
        let (_, rest) = page.split_once(&format!("## {heading}\n")).expect(heading);
        let mut pieces = rest.split("\n##").next().unwrap().split(LOOPBACK);
        let (mut text, mut addresses) = (
            pieces.next().unwrap().to_owned(),
            HashMap::<u16, SocketAddr>::new(),
        );
        for piece in pieces {
            let rest = piece.trim_start_matches(|c: char| c.is_ascii_digit());
            text += &match piece[..piece.len() - rest.len()].parse() {
                Ok(port) => format!(
                    "{}{rest}",
                    addresses.entry(port).or_insert_with(free_address)
                ),
                Err(_) => format!("{LOOPBACK}{piece}"),
            };
        }
        // dig takes the port apart from the address.
        for (port, address) in &addresses {
            text = text.replace(&format!(" -p {port} "), &format!(" -p {} ", address.port()));
        }
        Self { text, addresses }
    }

    /// What stands for the page's `127.0.0.1:port`.
    #[track_caller]
    pub fn address(&self, port: u16) -> SocketAddr {
        self.addresses[&port]
    }

    /// A mock in the place of the page's `127.0.0.1:port`.
    #[track_caller]
    pub fn server(&self, port: u16, name: &str) -> HttpServer {
        HttpServer::start_at(name, self.address(port), None)
    }

    /// The first code block in this language.
    #[track_caller]
    pub fn block(&self, language: &str) -> &str {
        let (_, rest) = (self.text.split_once(&format!("```{language}\n"))).expect(language);
        rest.split("```").next().unwrap()
    }

    /// With the `toml` block as its file.
    #[track_caller]
    pub fn launch(&self) -> Launch {
        Launch::new(self.block("toml"))
    }

    /// Runs each `$ command` of the `console` block in the folder of the configuration. It must
    /// print the lines below it, give or take the spaces around them. With a line `...` among them,
    /// it may print others too.
    #[track_caller]
    pub fn run_console(&self, lb: &Evenkeel) {
        let lines = |text: &str| Vec::from_iter(text.trim().lines().map(|it| it.trim().to_owned()));
        let block = self.block("console").strip_prefix("$ ").expect("a command");
        let folder = Path::new(BINARY).parent().unwrap().display();
        let path = format!("{folder}:{}", env::var("PATH").unwrap());
        for step in block.split("\n$ ") {
            let (line, wanted) = step.split_once('\n').unwrap_or((step, ""));
            let mut shell = command(&["sh", "-c", line]);
            shell.env("PATH", &path);
            let output = run_command(shell.current_dir(lb.path("")).env("no_proxy", "*"));
            let (mut printed, mut wanted) = (lines(&output.stdout), lines(wanted));
            if wanted.iter().any(|it| it == "...") {
                wanted.retain(|it| it != "...");
                printed.retain(|it| wanted.contains(it));
            }
            assert_eq!(printed, wanted, "{line}\n{}", output.stderr);
        }
    }
}
