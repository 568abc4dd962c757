#!/usr/bin/env bash
# Make the systems that `make test-devices` needs, in the folder $1, from this machine's own Debian mirror.
set -euo pipefail
mkdir -p "$1"
images=$(realpath "$1")
own_suite=$(. /etc/os-release; echo "$VERSION_CODENAME")
sources=()

# download FOLDER ARCH STATUS PACKAGE...: those packages, and what they need beyond the dpkg status file.
download() {
    local state=$1.apt
    mkdir -p "$1/partial" "$state/lists/partial"
    local options=(-qq -o "APT::Architecture=$2" -o "APT::Architectures=$2" -o "Dir::State=$state"
        -o "Dir::State::status=$3" -o "Dir::Cache=$state" -o "Dir::Cache::archives=$1" -o APT::Sandbox::User=root
        "${sources[@]}")
    apt-get "${options[@]}" update
    apt-get "${options[@]}" install --yes --download-only --no-install-recommends "${@:4}"
    rm -r "$state"
}

# A system that boots. It has no pip and no venv, and its apt knows one folder, which holds Mosquitto.
device() {
    local mirror sources=(-o "Dir::Etc::sourcelist=$1/etc/apt/sources.list" -o Dir::Etc::sourceparts=/dev/null)
    mirror=$(apt-get indextargets --format '$(REPO_URI)' "Release: $own_suite" | sed -n 1p)
    debootstrap --variant=minbase --include=systemd,systemd-sysv,dbus,openssh-server,python3,sudo "$2" "$1" "$mirror"
    download "$1/srv/debs" "$(dpkg --print-architecture)" "$1/var/lib/dpkg/status" mosquitto
    (cd "$1/srv/debs"; for deb in *.deb; do
        mv "$deb" "${deb%%_*}.deb"; deb=${deb%%_*}.deb
        dpkg-deb --field "$deb"
        printf 'Filename: ./%s\nSize: %s\nSHA256: %s\n\n' "$deb" "$(stat -c %s "$deb")" "$(sha256sum <"$deb" | cut -c-64)"
    done >Packages)
    echo "deb [trusted=yes] file:/srv/debs ./" >"$1/etc/apt/sources.list"
    rm -rf "$1"/var/lib/apt/lists/* "$1"/var/cache/apt/archives/*.deb
}
bookworm() { device "$1" bookworm; }
trixie() { device "$1" trixie; }

# Another processor's Python, unpacked for qemu.
foreign() {
    download "$1.debs" "$2" /dev/null python3 libstdc++6 "${@:3}"
    for deb in "$1.debs"/*.deb; do dpkg-deb --extract "$deb" "$1"; done
    rm -r "$1.debs"
}
arm64() { foreign "$1" arm64; }
armhf() { foreign "$1" armhf python3-numpy; }

for name in bookworm trixie arm64 armhf; do
    [[ -d $images/$name ]] && continue
    rm -rf --one-file-system "$images/$name".draft*
    "$name" "$images/$name.draft"
    mv "$images/$name.draft" "$images/$name"
done
