#!/usr/bin/env bash
# Install the fedocr client on Raspberry Pi OS (64-bit, Bookworm or newer) or another Debian.
#
#   sudo clients/install.sh BUNDLE [PRIVATE_KEY]
#
# Run it again to upgrade or to change the bundle. The policy, lines and audit log are kept.
# With DESTDIR set, it only lays the files out under that folder, and needs no root.
set -euo pipefail

fail() {
  echo "error: $*" >&2
  exit 2
}

[ $# -ge 1 ] && [ $# -le 2 ] || fail "usage: sudo $0 BUNDLE [PRIVATE_KEY]"
bundle=$1 key=${2:-} root=${DESTDIR:-}
here=$(cd "$(dirname "$0")" && pwd)
venv=$root/opt/fedocr etc=$root/etc/fedocr state=$root/var/lib/fedocr

for file in "$@"; do
  [ -f "$file" ] || fail "$file: no such file."
done
[ -n "$root" ] || [ "$(id -u)" = 0 ] || fail "this installs a service: run it with sudo."
# Not uname: 32-bit Raspberry Pi OS boots a 64-bit kernel.
[ "$(getconf LONG_BIT)" = 64 ] || fail "LiteRT needs a 64-bit system. Install Raspberry Pi OS (64-bit)."
python3 -c 'import sys; sys.exit(sys.version_info < (3, 11))' ||
  fail "fedocr needs Python 3.11 or newer. Upgrade to Bookworm or later."

if ! python3 -c 'import ensurepip' 2>/dev/null; then
  apt-get update -qq
  apt-get install -y -qq python3-venv
fi
python3 -m venv "$venv"
# /tmp may be in memory, of which a Pi Zero has too little for the downloads.
TMPDIR=/var/tmp "$venv/bin/pip" install --quiet --no-cache-dir --only-binary :all: \
  --constraint "$here/../constraints.txt" "$here/.."

install -d "$etc" "$root/etc/systemd/system" "$root/usr/local/bin"
install -d -m 750 "$state" "$state/site"
install -d -m 2770 "$state/lines"
install -m 600 "$bundle" "$etc/site.bundle"
[ -z "$key" ] || install -m 600 "$key" "$etc/site.key"
echo "FEDOCR_OPTIONS=${key:+--key /etc/fedocr/site.key}" >"$etc/key.env"
[ -e "$etc/policy.toml" ] || install -m 644 "$here/policy.toml" "$etc/policy.toml"
install -m 644 "$here/fedocr-client.service" "$root/etc/systemd/system/"
ln -sf /opt/fedocr/bin/fedocr "$root/usr/local/bin/fedocr"
[ -z "$root" ] || exit 0

id fedocr >/dev/null 2>&1 || useradd --system --home-dir "$state" --shell /usr/sbin/nologin fedocr
chown fedocr:fedocr "$state" "$state/site" "$state/lines" "$etc"/site.*
[ -z "${SUDO_USER:-}" ] || usermod --append --groups fedocr "$SUDO_USER"
systemctl daemon-reload
systemctl enable fedocr-client
systemctl restart fedocr-client

cat <<END
The client is installed. Log in again, so that you are in the group fedocr. Then:
  put labelled lines in  $state/lines/labels.csv
  set your limits in     $etc/policy.toml
  watch it with          journalctl -fu fedocr-client
  see what left with     fedocr client audit $state/site
Delete $bundle if it holds the site's key: there is a copy in $etc.
END
