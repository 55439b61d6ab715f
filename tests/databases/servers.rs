//! Database servers on loopback, each with a folder of its own. A drop stops them.

use std::{fs, os::unix::process::CommandExt, process::Command};

use tempfile::TempDir;

use super::*;

/// Writes `cert.pem` and `key.pem` for `db.test`, and gives the authority's certificate.
fn write_certificate(dir: &TempDir) -> String {
    let ca = Ca::new("databases");
    let cert = ca.server(&["db.test"]);
    fs::write(dir.path().join("cert.pem"), &cert.pem).unwrap();
    fs::write(dir.path().join("key.pem"), &cert.key).unwrap();
    ca.pem.clone()
}

/// The user `postgres` is trusted. The users `scram`, `md5` and `plain` log in by those methods,
/// once a test has made them.
pub struct Postgres {
    pub address: SocketAddr,
    pub process: Daemon,
    pub ca: String,
    dir: TempDir,
}

/// One of the server's programs, run as Debian's user for it, since they refuse to run as root.
fn postgres_program(dir: &TempDir, name: &str) -> Command {
    let versions = fs::read_dir("/usr/lib/postgresql").expect("PostgreSQL is installed");
    let programs = versions
        .flatten()
        .map(|version| version.path().join("bin").join(name));
    let mut command = command(&[
        "setpriv",
        "--reuid=postgres",
        "--regid=postgres",
        "--clear-groups",
    ]);
    command
        .arg(programs.filter(|path| path.exists()).max().expect(name))
        .current_dir(dir.path());
    command
}

impl Postgres {
    pub fn start() -> Self {
        Self::from_data(|dir| {
            let options = [
                "-D",
                "data",
                "--no-sync",
                "--locale=C",
                "--encoding=UTF8",
                "--auth=trust",
            ];
            run_command(postgres_program(dir, "initdb").args(options)).success();
            let rules = "host all scram all scram-sha-256\nhost all md5 all md5\nhost all plain all password
                host all postgres all trust\nhost replication postgres all trust\nlocal all postgres trust\n";
            fs::write(dir.path().join("data/pg_hba.conf"), rules).unwrap();
        })
    }

    /// A streaming replica of this server.
    pub fn replica(&self) -> Self {
        Self::from_data(|dir| {
            let source = format!("host=127.0.0.1 port={} user=postgres", self.address.port());
            let options = [
                "-D",
                "data",
                "-R",
                "--no-sync",
                "--checkpoint=fast",
                "-d",
                &source,
            ];
            run_command(postgres_program(dir, "pg_basebackup").args(options)).success();
        })
    }

    fn from_data(make: impl FnOnce(&TempDir)) -> Self {
        let (dir, address) = (temp_dir(), free_address());
        let ca = write_certificate(&dir);
        let own = "chown -R postgres: . && chmod 600 key.pem";
        run_command(command(&["sh", "-c", own]).current_dir(dir.path())).success();
        make(&dir);
        let process = Self::spawn(&dir, address, &[]);
        let server = Self {
            address,
            process,
            ca,
            dir,
        };
        server.wait_until_ready();
        server
    }

    fn spawn(dir: &TempDir, address: SocketAddr, more: &[&str]) -> Daemon {
        let port = format!("port={}", address.port());
        let settings = [
            &port,
            "listen_addresses=127.0.0.1",
            "unix_socket_directories=",
            "fsync=off",
            "shared_buffers=8MB",
            "ssl=on",
            "ssl_cert_file=../cert.pem",
            "ssl_key_file=../key.pem",
            "log_checkpoints=off",
        ];
        let settings = settings
            .iter()
            .chain(more)
            .flat_map(|setting| ["-c", setting]);
        Daemon::spawn(
            postgres_program(dir, "postgres")
                .args(["-D", "data"])
                .args(settings),
        )
    }

    pub fn wait_until_ready(&self) {
        eventually("PostgreSQL is ready", || {
            psql(self.address, "SELECT 1").code == Some(0)
        });
    }

    /// A fast shutdown, which ends the sessions.
    pub fn stop(&mut self) {
        self.process.signal(Signal::INT);
        wait_for("PostgreSQL stops", || self.process.status());
    }

    /// Starts it again with these `name=value` settings, and does not wait.
    pub fn restart(&mut self, settings: &[&str]) {
        self.stop();
        self.process = Self::spawn(&self.dir, self.address, settings);
    }

    /// Restarts it with a Unix socket too, and gives that as a server's address.
    pub fn open_socket(&mut self) -> String {
        let folder = self.dir.path().display().to_string();
        self.restart(&[&format!("unix_socket_directories={folder}")]);
        self.wait_until_ready();
        format!("unix:{folder}/.s.PGSQL.{}", self.address.port())
    }

    #[track_caller]
    pub fn sql(&self, statement: &str) -> String {
        psql(self.address, statement).success().stdout.trim().into()
    }
}

impl Drop for Postgres {
    fn drop(&mut self) {
        self.process.signal(Signal::QUIT);
    }
}

pub fn psql_command(address: SocketAddr, statement: &str) -> Command {
    let target = format!(
        "host=127.0.0.1 port={} user=postgres sslmode=disable gssencmode=disable",
        address.port()
    );
    command(&["psql", "-XAtq", "-c", statement, &target])
}

pub fn psql(address: SocketAddr, statement: &str) -> Output {
    run_command(&mut psql_command(address, statement))
}

/// MariaDB or MySQL, with the user `probe`, whose password is [`PASSWORD`].
pub struct Mysql {
    pub address: SocketAddr,
    pub process: Daemon,
    pub ca: String,
    command: Command,
    client: String,
    dir: TempDir,
}

impl Mysql {
    /// `wrapper` holds the words that run the server, if any.
    pub fn mariadb(wrapper: &[&str], options: &[&str]) -> Self {
        // Without InnoDB it starts much sooner.
        let light = ["--skip-innodb", "--default-storage-engine=Aria"];
        let install = [
            &[
                "mariadb-install-db",
                "--no-defaults",
                "--skip-test-db",
                "--skip-name-resolve",
                "--auth-root-authentication-method=normal",
            ][..],
            &light,
        ]
        .concat();
        Self::start(
            &install,
            &[wrapper, &["mariadbd", "--no-defaults"][..], &light, options].concat(),
            "mariadb",
        )
    }

    /// `bin` is the folder of its programs.
    pub fn oracle(bin: &str) -> Self {
        let server = format!("{bin}/mysqld");
        let install = [&server, "--no-defaults", "--initialize-insecure"];
        Self::start(
            &install,
            &[
                &server,
                "--no-defaults",
                "--mysqlx=OFF",
                "--skip-name-resolve",
            ],
            &format!("{bin}/mysql"),
        )
    }

    fn start(install: &[&str], serve: &[&str], client: &str) -> Self {
        let (dir, address) = (temp_dir(), free_address());
        let (ca, root) = (write_certificate(&dir), dir.path().display().to_string());
        let common = [
            "--user=root".into(),
            format!("--datadir={root}/data"),
            format!("--tmpdir={root}"),
        ];
        run_command(command(install).args(&common)).success();
        let mut server = command(serve);
        server.args(&common).args([
            "--bind-address=127.0.0.1".into(),
            format!("--port={}", address.port()),
            format!("--socket={root}/socket"),
        ]);
        if !serve.contains(&"--skip-ssl") {
            server.args([
                format!("--ssl-cert={root}/cert.pem"),
                format!("--ssl-key={root}/key.pem"),
            ]);
        }
        let (process, client) = (Daemon::spawn(&mut server), client.into());
        let server = Self {
            address,
            process,
            ca,
            command: server,
            client,
            dir,
        };
        server.wait_until_ready();
        server.sql(&format!("CREATE USER probe IDENTIFIED BY '{PASSWORD}'"));
        server
    }

    fn wait_until_ready(&self) {
        eventually("the server is ready", || {
            self.try_sql("SELECT 1").code == Some(0)
        });
    }

    pub fn stop(&mut self) {
        self.process.signal(Signal::TERM);
        wait_for("the server stops", || self.process.status());
    }

    pub fn start_again(&mut self) {
        self.process = Daemon::spawn(&mut self.command);
        self.wait_until_ready();
    }

    pub fn socket(&self) -> String {
        format!("unix:{}/socket", self.dir.path().display())
    }

    fn try_sql(&self, statement: &str) -> Output {
        let socket = format!("--socket={}/socket", self.dir.path().display());
        run(&[
            &self.client,
            "--no-defaults",
            "--default-character-set=utf8mb4",
            "-uroot",
            &socket,
            "-Ne",
            statement,
        ])
    }

    #[track_caller]
    pub fn sql(&self, statement: &str) -> String {
        self.try_sql(statement).success().stdout.trim().into()
    }
}

impl Drop for Mysql {
    fn drop(&mut self) {
        self.process.signal(Signal::KILL);
    }
}

/// Its password is [`PASSWORD`].
pub struct Redis {
    pub address: SocketAddr,
    pub process: Daemon,
    dir: TempDir,
}

impl Redis {
    pub fn start(options: &[&str]) -> Self {
        let (dir, address) = (temp_dir(), free_address());
        let process = Self::spawn(&dir, address, options);
        Self {
            address,
            process,
            dir,
        }
    }

    /// Kills it, and starts it on what it has saved.
    pub fn restart(&mut self, options: &[&str]) {
        self.process.kill();
        self.process = Self::spawn(&self.dir, self.address, options);
    }

    fn spawn(dir: &TempDir, address: SocketAddr, options: &[&str]) -> Daemon {
        // Debian's redis-server is a link to this file, in a package that would start a service.
        let mut server = command(&[
            "redis-check-rdb",
            "--bind",
            "127.0.0.1",
            "--save",
            "",
            "--repl-diskless-sync-delay",
            "0",
        ]);
        server.args([
            "--port",
            &address.port().to_string(),
            "--requirepass",
            PASSWORD,
            "--masterauth",
            PASSWORD,
        ]);
        let process = Daemon::spawn(
            server
                .arg0("redis-server")
                .args(options)
                .current_dir(dir.path()),
        );
        wait_for_port(address);
        process
    }

    pub fn call(&self, words: &[&str]) -> String {
        redis_cli(self.address, words)
            .success()
            .stdout
            .trim()
            .into()
    }
}

pub fn redis_cli(address: SocketAddr, words: &[&str]) -> Output {
    let mut client = command(&[
        "redis-cli",
        "-h",
        "127.0.0.1",
        "-p",
        &address.port().to_string(),
    ]);
    run_command(client.env("REDISCLI_AUTH", PASSWORD).args(words))
}
