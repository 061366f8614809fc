#!/bin/bash
# Builds static binaries and Debian packages in dist/.
#
# usage: scripts/release/build.sh [VERSION]
#   ARCHES  the architectures to build, "amd64 arm64" by default
#   DIST    where to put the results

# shellcheck source=scripts/lib/common.sh
. "$(dirname "$0")/../lib/common.sh"
need go dpkg-deb gzip

version=${1:-$(checkout_version)}
version=${version#v}
[[ $version =~ ^[0-9][0-9A-Za-z.+~]*$ ]] || fail "'$version' is not a version such as 1.2.0 or 1.2.0~rc1"
dist=$(realpath -m "${DIST:-$root/dist}")
maintainer="${DEBFULLNAME:-The phost authors} <${DEBEMAIL:-phost@example.org}>"
# One commit always gives the same bytes.
export SOURCE_DATE_EPOCH=${SOURCE_DATE_EPOCH:-$(git -C "$root" log -1 --format=%ct 2>/dev/null || date +%s)}
umask 022

# licences prints our licence and those of all that is linked into the binary.
licences() {
	local name dir file
	echo "Copyright The phost authors. phost is under the Apache License 2.0:"
	echo "see /usr/share/common-licenses/Apache-2.0. It contains the software below."
	{
		echo "Go $(go env GOROOT)"
		go -C "$root" list -deps -f '{{with .Module}}{{if not .Main}}{{.Path}} {{.Dir}}{{end}}{{end}}' ./cmd/phost | sort -u
	} | while read -r name dir; do
		for file in "$dir"/{LICEN[CS]E,COPYING,NOTICE}*; do
			[ ! -f "$file" ] || printf '\n---- %s: %s\n\n%s\n' "$name" "${file##*/}" "$(cat "$file")"
		done
	done
}

# stage_docs FOLDER lays out the manual as in the checkout, with the deployment files and all else that it links to.
stage_docs() {
	local file
	(
		cd "$root" || exit
		find README.md LICENSE docs deploy -type f -not -path 'deploy/debian/*' -not -path '*/.*' -not -path '*/__pycache__/*'
		grep -oh '](\.\./[^)#]*' docs/*.md | cut -c6-
		grep -oh ']([^):#]*[)#]' README.md | sed 's/^](//; s/.$//'
	) | sort -u | while read -r file; do
		if [ -f "$root/$file" ]; then
			install -Dm"$([ -x "$root/$file" ] && echo 755 || echo 644)" "$root/$file" "$1/$file"
		fi
	done
}

# stage_common FOLDER lays out the files that every architecture shares.
stage_common() {
	local share=$1/usr/share generator=$work/generator
	install -Dm644 "$root/deploy/agent.yaml" "$1/etc/phost/agent.yaml"
	install -Dm644 "$root/deploy/systemd/phost.service" "$1/lib/systemd/system/phost.service"
	install -Dm644 "$root/deploy/systemd/phost.sysusers" "$1/usr/lib/sysusers.d/phost.conf"
	install -Dm644 "$root/deploy/systemd/phost.sysctl" "$1/usr/lib/sysctl.d/30-phost.conf"
	stage_docs "$share/doc/phost"
	licences >"$share/doc/phost/copyright"
	printf 'phost (%s) stable; urgency=medium\n\n  * Release %s.\n\n -- %s  %s\n' \
		"$version" "$version" "$maintainer" "$(date -Rud "@$SOURCE_DATE_EPOCH")" | gzip -9n >"$share/doc/phost/changelog.gz"

	GOARCH=$(go env GOHOSTARCH) build_phost "$generator" -tags man
	mkdir -p "$share"/{man/man1,bash-completion/completions,zsh/vendor-completions,fish/vendor_completions.d}
	"$generator" man "$share/man/man1"
	gzip -9n "$share"/man/man1/*
	"$generator" completion bash >"$share/bash-completion/completions/phost"
	"$generator" completion zsh >"$share/zsh/vendor-completions/_phost"
	"$generator" completion fish >"$share/fish/vendor_completions.d/phost.fish"
}

# package ARCH BINARY FILE
package() {
	local tree=$work/$1
	cp -a "$work/common" "$tree"
	install -Dm755 "$2" "$tree/usr/bin/phost"
	install -Dm755 -t "$tree/DEBIAN" "$root"/deploy/debian/{postinst,prerm,postrm}
	echo /etc/phost/agent.yaml >"$tree/DEBIAN/conffiles"
	(cd "$tree" && find lib usr -type f -print0 | sort -z | xargs -0 md5sum >DEBIAN/md5sums)
	{
		printf '%s\n' "Package: phost" "Version: $version" "Architecture: $1" "Maintainer: $maintainer" \
			"Installed-Size: $(du -sk --apparent-size "$tree" | cut -f1)"
		cat "$root/deploy/debian/control"
	} >"$tree/DEBIAN/control"
	dpkg-deb --root-owner-group -Zxz -z3 --build "$tree" "$3" >/dev/null
}

mkdir -p "$dist"
stage_common "$work/common"
files=()
for arch in ${ARCHES:-amd64 arm64}; do
	say "phost $version for $arch"
	binary=phost-$version-linux-$arch deb=phost_${version}_$arch.deb
	GOARCH=$arch build_phost "$dist/$binary"
	package "$arch" "$dist/$binary" "$dist/$deb"
	files+=("$binary" "$deb")
done
cd "$dist" && sha256sum "${files[@]}" | tee SHA256SUMS
