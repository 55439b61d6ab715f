//! Stands in for a container engine: the image's files as the root, in namespaces of their own.

use tempfile::TempDir;

use crate::*;

pub const FRONT: &str = "127.0.0.1:8080";
pub const ADMIN: &str = "127.0.0.1:9190";

/// The rest of each line of the Dockerfile that starts with `name`.
pub fn instructions(name: &str) -> Vec<String> {
    let file = read_text(source("docker/Dockerfile"));
    let rests = file
        .lines()
        .filter_map(|line| line.strip_prefix(name)?.strip_prefix(' '));
    rests.map(Into::into).collect()
}

/// The words of an instruction in exec form.
pub fn words(name: &str) -> Vec<String> {
    let line = instructions(name).pop().unwrap();
    serde_json::from_str(&line[line.find('[').unwrap()..]).unwrap()
}

/// Runs the Dockerfile's steps on the files that `.dockerignore` lets through. Compiling is left
/// out: cargo only has to accept the command, and the binary under test takes the result's place.
pub fn build_image() -> TempDir {
    let (context, image) = (temp_dir(), temp_dir());
    let rules = read_text(source(".dockerignore"));
    let mut copy = command(&["cp", "-R", "--parents", "-t", text(context.path())]);
    copy.args(rules.lines().filter_map(|line| line.strip_prefix('!')));
    run_command(copy.current_dir(CHECKOUT)).success();
    put(
        context.path().join("target/release/evenkeel"),
        fs::read(BINARY).unwrap(),
    );
    assert_eq!(instructions("COPY"), [". .", "--from=build /image /"]);
    for step in instructions("RUN") {
        let step = step.replace("/image", text(image.path()));
        let step = step.replace("cargo build --release", "cargo tree --offline");
        run_command(command(&["sh", "-c", &step]).current_dir(&context)).success();
    }
    image
}

pub struct Container {
    /// `unshare`, whose child is PID 1 inside.
    parent: Daemon,
    pid: u32,
    user: [String; 2],
    nameserver: Daemon,
    image: TempDir,
    pub network: Netns,
}

impl Container {
    /// Inside, `servers` is a name for 127.0.0.2 and 127.0.0.3, and `search` the search domain.
    pub fn start(image: TempDir, arguments: &[&str], servers: &str, search: &str) -> Self {
        let (network, root) = (Netns::create(), image.path());
        fs::create_dir(root.join("proc")).unwrap();
        let resolver = format!("nameserver 127.0.0.1\nsearch {search}\noptions ndots:5\n");
        put(root.join("etc/resolv.conf"), resolver);
        let records = root.join("records");
        put(
            records.clone(),
            format!("127.0.0.2 {servers}\n127.0.0.3 {servers}\n"),
        );
        let fixed = "dnsmasq --keep-in-foreground --log-facility=- --pid-file= --no-resolv \
                     --conf-file=/dev/null --no-hosts --local=/#/ --local-ttl=600 --addn-hosts";
        let fixed = Vec::from_iter(fixed.split_whitespace());
        let nameserver = Daemon::spawn(network.command(&fixed).arg(&records));
        nameserver.wait_for_output(text(&records));

        let user = instructions("USER").pop().unwrap();
        let (uid, gid) = user.split_once(':').unwrap();
        let user = [format!("--setuid={uid}"), format!("--setgid={gid}")];
        let mut unshare = network.command(&["env", "-i", "unshare", "--pid", "--kill-child"]);
        unshare
            .args(["--mount-proc", "--root", text(root)])
            .args(&user);
        let parent = Daemon::spawn(unshare.args(words("ENTRYPOINT")).args(arguments));
        parent.wait_for_output("evenkeel starting");
        let children = read_text(format!("/proc/{0}/task/{0}/children", parent.pid()));
        let pid = children.trim().parse().unwrap();
        Self {
            parent,
            pid,
            user,
            nameserver,
            image,
            network,
        }
    }

    /// Starts servers `a` and `b` at the two addresses.
    pub fn servers(&self, port: u16) -> [HttpServer; 2] {
        let start = |(name, ip)| HttpServer::start_at(name, address(&format!("{ip}:{port}")), None);
        self.network
            .enter(|| [("a", "127.0.0.2"), ("b", "127.0.0.3")].map(start))
    }

    /// Replaces the nameserver's records, given as a hosts file.
    pub fn set_records(&mut self, hosts: &str) {
        put(self.path("records"), hosts);
        self.nameserver.signal(Signal::HUP);
    }

    pub fn path(&self, inside: &str) -> PathBuf {
        self.image.path().join(inside.trim_start_matches('/'))
    }

    pub fn exec(&self, words: &[impl AsRef<std::ffi::OsStr>]) -> Output {
        let mut nsenter = command(&["nsenter", "--mount", "--net", "--pid", "--root", "--wd"]);
        nsenter
            .arg(format!("--target={}", self.pid))
            .args(&self.user);
        run_command(nsenter.args(words))
    }

    /// The status of an admin route, asked by a name that is not loopback's, or 0.
    pub fn admin_status(&self, admin: SocketAddr, path: &str) -> u16 {
        let ask = || {
            let mut connection = Conn::new(try_connect(admin)?);
            connection.try_send(format!("GET {path} HTTP/1.1\r\nHost: evenkeel\r\n\r\n"))?;
            connection.read_response()
        };
        self.network
            .enter(ask)
            .map_or(0, |response| response.status)
    }

    pub fn process_status(&self) -> String {
        read_text(format!("/proc/{}/status", self.pid))
    }

    pub fn terminate(&self) {
        send_signal(self.pid, Signal::TERM);
        self.parent.wait_for_output("a second signal stops at once");
    }

    pub fn exit_code(&mut self) -> Option<i32> {
        wait_for("the container ends", || self.parent.status()).code()
    }
}

impl Drop for Container {
    fn drop(&mut self) {
        if self.parent.status().is_none() {
            send_signal(self.pid, Signal::KILL);
        }
    }
}
