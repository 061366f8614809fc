#!/bin/bash
# Boots Debian's own kernel in a QEMU guest, with default sysctls and virtio cards that are
# wired only to each other. There it runs the tests that need root, and agents over what small
# kernels lack. It checks behaviour only: emulation says nothing of speed. It needs no root.
#
#   scripts/check/stock-kernel.sh [CHECK...]    those of scripts/lib/stock-guest.sh; all by default
#
#   KERNEL_DEB  a linux-image package for amd64; by default apt downloads the current one
#   TIMEOUT     seconds after which the guest is stopped, 1200 by default
#
# On Debian it needs: qemu-system-x86 busybox-static cpio iproute2 ethtool nftables jq

# shellcheck source=scripts/lib/common.sh
. "$(dirname "$0")/../lib/common.sh"
PATH=$PATH:/usr/sbin:/sbin
programs=(bash ip tc ethtool nft jq)
need go qemu-system-x86_64 busybox cpio dpkg-deb "${programs[@]}"
[ "$(uname -m)" = x86_64 ] || fail "the guest borrows this machine's programs, so it needs amd64"

guest=$work/guest
tests=(internal/linux/{netif,qdisc,tag,udp} internal/tool/doctor hostagent hostagent/internal/carrying)

add_kernel() {
	local deb=${KERNEL_DEB:-}
	if [ -z "$deb" ]; then
		(cd "$work" && apt-get download -qq "$(apt-cache depends linux-image-amd64 | awk '/Depends: linux-image/ { print $2 }')")
		deb=$(echo "$work"/linux-image-*.deb)
	fi
	dpkg-deb --fsys-tarfile "$deb" | tar -x -C "$guest" --wildcards '*/vmlinuz-*' '*/kernel/lib/*' '*/kernel/crypto/*' \
		'*/kernel/net/'{sched,netfilter,ipv4,ipv6,8021q,802,llc,bridge,core,tls}'/*' '*/drivers/virtio/*' '*/drivers/net/bonding/*' \
		'*/drivers/net/'{virtio_net,net_failover,veth,dummy}'.ko*'
	mv "$guest"/boot/vmlinuz-* "$work/vmlinuz"
	[ ! -d "$guest/usr/lib/modules" ] || mv "$guest/usr/lib/modules" "$guest/lib/"
	busybox depmod -b "$guest" "$(ls "$guest/lib/modules")"
}

add_programs() {
	local program path
	for program in "${programs[@]}" busybox; do
		path=$(command -v "$program")
		cp "$path" "$guest/bin/"
		{ ldd "$path" 2>/dev/null || true; } | { grep -o '/[^ ]*' || true; } | xargs -r cp --parents -L -t "$guest"
	done
	ln -s bash "$guest/bin/sh" # busybox's shell prefers its own ip to iproute2's
	for program in $(busybox --list); do
		[ -e "$guest/bin/$program" ] || ln -s busybox "$guest/bin/$program"
	done
	ln -s ../bin/busybox "$guest/sbin/modprobe" # for the kernel, which loads modules as they are needed
	build_phost "$guest/bin/phost"
	for path in "${tests[@]}"; do
		CGO_ENABLED=0 go -C "$root" test -c -trimpath -ldflags='-s -w' -o "$guest/tests/" "./$path"
	done
	install "$root/deploy/debian/postinst" "$guest/bin/"
	install -D "$root/deploy/systemd/phost.sysctl" "$guest/usr/lib/sysctl.d/30-phost.conf"
	install "$root/scripts/lib/stock-guest.sh" "$guest/init"
}

# Cards 0 and 1 share a wire, as do 2 and 3, and 4 and 5.
boot() {
	local cards=() i
	for i in 0 1 2 3 4 5; do
		cards+=(-netdev "hubport,id=card$i,hubid=$((i / 2))" -device "virtio-net-pci,netdev=card$i,romfile=")
	done
	timeout --foreground "${TIMEOUT:-1200}" qemu-system-x86_64 -accel tcg -cpu max -smp 1 -m 2G -nodefaults -display none -no-reboot \
		-serial stdio "${cards[@]}" -kernel "$work/vmlinuz" -initrd "$work/initrd" \
		-append "console=ttyS0 quiet panic=-1 mitigations=off -- $*" </dev/null
}

mkdir -p "$guest"/{bin,sbin,lib,tests,proc,sys,dev,tmp,run,etc,var/run}
add_kernel
add_programs
(cd "$guest" && find . | cpio --quiet -o -H newc -R 0:0) >"$work/initrd"
boot "$@" | tee "$work/console"
grep -q '^all checks passed' "$work/console" || fail "a check failed in the guest"
