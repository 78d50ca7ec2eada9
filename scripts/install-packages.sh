#!/usr/bin/env bash
# Installs what is missing of .ci/packages: all of it, or the group that is named.
set -euo pipefail
cd "$(dirname "$0")/.."

mapfile -t wanted < <(awk -v group="${1:-}" '/^[a-z0-9]/ && (group == "" || $2 == group) { print $1 }' .ci/packages)

if ! command -v apt-get >/dev/null; then
  echo "this host has no apt-get, which fetches Debian's kernel and ${wanted[*]}: use a Debian container" >&2
  exit 1
fi

missing=()
for package in "${wanted[@]}"; do
  status=$(dpkg-query --show --showformat '${db:Status-Status}' "$package" 2>/dev/null || true)
  [[ $status == installed ]] || missing+=("$package")
done
((${#missing[@]} > 0)) || exit 0

as_root=()
if ((EUID != 0)); then
  as_root=(sudo)
  # With no terminal, nobody can type a password.
  [[ -t 0 ]] || as_root+=(--non-interactive)
  if ! command -v sudo >/dev/null || ! "${as_root[@]}" true; then
    echo "packages are missing: as root, run 'apt-get install ${missing[*]}'" >&2
    exit 1
  fi
fi

echo "installing ${missing[*]}"
apt=("${as_root[@]}" env DEBIAN_FRONTEND=noninteractive apt-get -qq -o Acquire::Retries=3)
"${apt[@]}" update
"${apt[@]}" install --no-install-recommends "${missing[@]}" >/dev/null
