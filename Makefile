.PHONY: run build test test-system test-mysql test-upgrade programs lint lint-python bench pgo soak deb

# What the system tests run, from Debian.
PACKAGES = binutils bird2 ca-certificates chromium conntrack curl dnsmasq-base dnsutils \
	dpkg-dev fonts-dejavu-core git groff-base haproxy iproute2 iputils-ping keepalived \
	libnginx-mod-stream nftables nghttp2-client nginx-light ngtcp2-client openssl procps prometheus \
	python3-grpcio python3-venv python3-websockets python3-yaml strace systemd tcpdump \
	pebble util-linux $(DATABASES)
# These start no service: redis-tools holds the server's binary, and PostgreSQL gets no cluster.
DATABASES = mariadb-client-core mariadb-server-core postgresql redis-tools
NO_CLUSTER = /etc/postgresql-common/createcluster.d/evenkeel-tests.conf
MYSQL_BIN ?= $(CURDIR)/target/mysql/bin
SUDO = $(if $(filter 0,$(shell id -u)),,sudo)
install = $(SUDO) apt-get update -q && \
	$(SUDO) env DEBIAN_FRONTEND=noninteractive apt-get install -qy --no-install-recommends $(1)
# The tests spend most of their time waiting, so more of them run at once than there are cores.
THREADS = --test-threads 4
# Test programs are built as the user and run as root, which they need for their namespaces.
RUNNER = ["sudo", "-E", "env", "PATH=$(PATH):/usr/sbin"]
AS_ROOT = $(if $(SUDO),--config 'target."cfg(unix)".runner = $(RUNNER)')
# Every Python file has type annotations, except the older ones in that list.
PYTHON = $(filter-out $(file <.ci/untyped-python),$(patsubst ./%,%,\
	$(shell find . -name target -prune -o -name '*.py' -print)))
LINTERS = target/linters

run:
	cargo run --locked -- demo

build:
	cargo build --locked --release

test:
	cargo test --locked --no-fail-fast -- $(THREADS)

test-system: programs
	cargo test --locked --no-fail-fast --tests $(AS_ROOT) -- --ignored --skip oracle_mysql --skip old_release $(THREADS)

test-mysql:
	test -x $(MYSQL_BIN)/mysqld || micromamba create -qy -p target/mysql -c conda-forge mysql-server mysql-client
	MYSQL_BIN=$(MYSQL_BIN) cargo test --locked --test databases $(AS_ROOT) -- --ignored oracle_mysql

programs:
	dpkg -s $(PACKAGES) >/dev/null 2>&1 || { \
		echo 'create_main_cluster = false' | $(SUDO) install -Dm644 /dev/stdin $(NO_CLUSTER) && \
		$(call install,$(PACKAGES)); status=$$?; $(SUDO) rm -f $(NO_CLUSTER); exit $$status; }
	command -v httpwg >/dev/null || cargo install --debug --locked httpwg-cli --version 0.2.5

# Upgrades from this commit, so it needs the git history.
# Under another name, its binary can share the compiled dependencies.
OLD = f20bf90
test-upgrade: target/debug/evenkeel-$(OLD)
	cargo test --locked --test handover -- --ignored old_release
target/debug/evenkeel-$(OLD):
	mkdir -p target/$(OLD) && git archive $(OLD) | tar -x -C target/$(OLD)
	printf '\n[[bin]]\nname = "evenkeel-$(OLD)"\npath = "src/main.rs"\n' >> target/$(OLD)/Cargo.toml
	cargo build --locked --manifest-path target/$(OLD)/Cargo.toml --target-dir target --bin evenkeel-$(OLD)

lint:
	cargo fmt --check
	cargo check --locked
	cargo clippy --locked --all-targets -- -D warnings

lint-python: $(LINTERS)/installed
	$(LINTERS)/bin/ruff check --no-cache --select ANN,B,E,F,UP --line-length 120 $(PYTHON)
	MYPYPATH=benches $(LINTERS)/bin/mypy --cache-dir $(LINTERS)/cache --follow-imports silent \
		--disallow-untyped-defs --disallow-any-generics $(filter-out tests/%,$(PYTHON))

$(LINTERS)/installed: .ci/requirements.txt
	python3 -c 'import ensurepip' 2>/dev/null || { $(call install,python3-venv); }
	python3 -m venv --clear $(LINTERS)
	$(LINTERS)/bin/pip install --quiet --requirement $<
	touch $@

bench: build
	python3 benches/run.py

pgo:
	python3 benches/pgo.py

soak: programs
	SOAK_SECONDS=$${SOAK_SECONDS:-600} cargo test --locked --test soak $(AS_ROOT) -- --ignored --nocapture

deb: build
	conf/debian/build-deb target/release/evenkeel target/debian
