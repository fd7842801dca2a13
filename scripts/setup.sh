# shellcheck shell=bash
# Sourced by the other scripts. Installs what they need under target/lab, without root.

root=$(cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd)
cd "$root" || exit
export CARGO_TARGET_DIR=${CARGO_TARGET_DIR:-$root/target}
lab=$CARGO_TARGET_DIR/lab
export PATH=$lab/venv/bin:$lab/tools/bin:$PATH:/usr/sbin:$lab/debs/usr/bin:$lab/debs/usr/sbin:$lab/debs/bin
export PYTHONPATH=$root/scripts
export PYTHONPYCACHEPREFIX=$lab/pycache
# With a cache folder of its own that it may not write, Python compiles its library at every start.
unset PYTHONDONTWRITEBYTECODE
export TRUSTGATE_LAB=$lab

say() { printf '==> %s\n' "$*" >&2; }
die() { printf 'error: %s\n' "$*" >&2; exit 1; }

make_venv() {
  [[ -x $lab/venv/bin/pip ]] && return
  local python
  for python in python3.11 python3 python3.12 python3.13; do
    if "$python" -c 'import sys; sys.exit(sys.version_info < (3, 11))' 2>/dev/null; then
      "$python" -m venv --clear "$lab/venv" || die "$python cannot make a venv; on Debian, install python3-venv"
      hash -r
      return
    fi
  done
  die "Keystone needs Python 3.11 or later"
}

# need_python WHAT FILE: installs a requirements file, unless this version of it is installed.
need_python() {
  local stamp
  stamp=$lab/venv/installed-$(cat "$2" scripts/constraints.txt | cksum | cut -d' ' -f1)
  [[ -e $stamp ]] && return
  make_venv
  say "Installing $1 from PyPI (once; up to a minute or two)"
  pip install --quiet --disable-pip-version-check -c scripts/constraints.txt -r "$2"
  touch "$stamp"
}

need_keystone() { need_python Keystone scripts/requirements.txt; }
need_pytest() { need_python pytest tests/requirements.txt; }

# need_venv WHAT FOLDER FILE: installs a requirements file into a virtual environment of its own.
need_venv() {
  cmp -s "$3" "$2/installed" && return
  say "Installing $1 from PyPI (once)"
  python -m venv --clear "$2"
  "$2/bin/pip" install --quiet --disable-pip-version-check -r "$3"
  cp "$3" "$2/installed"
}

is_installed() { [[ $(dpkg-query -Wf '${db:Status-Status}' "$1" 2>/dev/null) == installed ]]; }

# need_installed PACKAGE...: for servers that only work when installed system-wide.
need_installed() {
  local package
  for package in "$@"; do
    is_installed "$package" || die "this needs Debian's packages: apt-get install --no-install-recommends $*"
  done
}

# need_debs PACKAGE...: unpacks the Debian packages that the system lacks into the lab.
need_debs() {
  local package deb missing=()
  command -v apt-get >/dev/null || die "this needs Debian's or Ubuntu's apt-get, for: $*"
  for package in "$@"; do
    [[ -e $lab/debs/has-$package ]] || is_installed "$package" || missing+=("$package")
  done
  ((${#missing[@]})) || return 0
  say "Unpacking Debian's ${missing[*]} (once)"
  mkdir -p "$lab"/apt/{lists,archives}/partial "$lab/debs"
  local apt=(apt-get -qq -o "Dir::State::Lists=$lab/apt/lists" -o "Dir::Cache=$lab/apt"
    -o "Dir::Cache::Archives=$lab/apt/archives" -o Debug::NoLocking=1 -o "APT::Sandbox::User=$(id -un)")
  "${apt[@]}" update
  "${apt[@]}" install --yes --download-only --no-install-recommends "${missing[@]}" >/dev/null
  for deb in "$lab"/apt/archives/*.deb; do
    dpkg-deb -x "$deb" "$lab/debs"
    rm "$deb"
  done
  for package in "${missing[@]}"; do touch "$lab/debs/has-$package"; done
}

# The Debian packages of each tool that a test can ask for.
declare -A packages_of=(
  [apache]="apache2-bin libapache2-mod-auth-openidc libapache2-mod-wsgi-py3"
  [curl]=curl
  [faketime]=libfaketime
  [haproxy]="haproxy socat"
  [jq]=jq
  [ldap]="python3-ldappool slapd"
  [logrotate]=logrotate
  [mariadb]="mariadb-server memcached"
  [nginx]=nginx
  [nss-wrapper]=libnss-wrapper
  [openssl]=openssl
  [prometheus]=prometheus
  [rsyslog]=rsyslog
  [systemd]=systemd
  [uwsgi]="uwsgi-core uwsgi-plugin-python3"
)

# need TOOL...: installs keystone, client, or a tool of the table above.
need() {
  local tool debs=()
  for tool in "$@"; do
    case $tool in
      keystone) need_keystone ;;
      client) need_python "the openstack client" tests/client-requirements.txt ;;
      *) read -ra debs <<<"${debs[*]} ${packages_of[$tool]}" ;;
    esac
  done
  if ((${#debs[@]})); then need_debs "${debs[@]}"; fi
}

need_every_tool() { need keystone client "${!packages_of[@]}"; }

need_toolchain() {
  command -v cargo >/dev/null || die "Rust is needed: see https://rustup.rs"
  cmake --version >/dev/null 2>&1 && return
  make_venv
  say "Installing cmake from PyPI, for pingora's zlib-ng"
  pip install --quiet --disable-pip-version-check cmake==4.5.1
  hash -r
}

llvm_major() { rustc -vV | sed -n 's/^LLVM version: \([0-9]*\).*/\1/p'; }

# need_cargo_tool NAME VERSION: for `cargo NAME`.
need_cargo_tool() {
  need_toolchain
  cargo "$1" --version >/dev/null 2>&1 && return
  say "Installing cargo-$1 (once)"
  cargo install --locked --debug --root "$lab/tools" "cargo-$1@$2"
}

# share_lock_file FOLDER: the crate there starts from the versions that the gateway is built with.
share_lock_file() {
  [[ $1/Cargo.lock -nt Cargo.lock ]] || cp Cargo.lock "$1/"
}

# build debug|release [CARGO_ARGUMENT...]: builds the gateway and names it in $TRUSTGATE.
build() {
  local profile=$1
  shift
  need_toolchain
  say "Building the gateway (a few minutes the first time)"
  cargo build --locked --profile "${profile/debug/dev}" --bin trustgate "$@"
  export TRUSTGATE=$CARGO_TARGET_DIR/$profile/trustgate
}

# Builds the gateway as it is released, and names it in $TRUSTGATE.
build_optimized() {
  TRUSTGATE=$(scripts/build-release)
  export TRUSTGATE
}
