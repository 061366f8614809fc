#!/bin/bash
# Builds the .deb and tries it in a fresh Debian container that runs systemd
# and has no network: the service, the manual, the demo, upgrade and removal.
# Then it runs the demo from a build of a fresh clone.
#
#   DEBIAN_IMAGE  an image of Debian with systemd, procps and man-db; by default
#                 mmdebstrap makes one from this machine's package sources

# shellcheck source=scripts/lib/common.sh
. "$(dirname "$0")/../lib/common.sh"
need_root
need docker git dpkg

name=phost-check-$$
cleanup() {
	docker rm --force "$name" || true
	docker rmi "$name" || true
} >/dev/null 2>&1

inside() { docker exec "$name" "$@"; }
service_property() { inside systemctl show --value --property "$1" phost; }

# silent COMMAND... succeeds if the command does, and prints nothing.
silent() {
	local said
	said=$("$@" 2>&1) && [ -z "$said" ] && return
	echo "$said" >&2
	return 1
}

make_image() {
	need mmdebstrap
	# shellcheck source=/dev/null
	. /etc/os-release
	local sources=/etc/apt/sources.list.d/debian.sources
	[ -f $sources ] || sources=/etc/apt/sources.list
	mmdebstrap --quiet --variant=apt --include=systemd,procps,man-db "$VERSION_CODENAME" - $sources | docker import - "$name"
}

# systemd needs to mount, and the demo to set sysctls in its own namespaces.
# It starts an empty target, so that nothing of a normal boot runs.
boot() {
	docker run --detach --name "$name" --network none --cgroupns private --env container=docker \
		--cap-add SYS_ADMIN --cap-add NET_ADMIN --security-opt systempaths=unconfined \
		--tmpfs /run --volume "$work/dist:/dist:ro" --workdir /tmp "${DEBIAN_IMAGE:-$name}" sh -c '
			ln -s /dev/null /etc/systemd/system/systemd-sysctl.service
			echo "[Unit]" >/etc/systemd/system/empty.target
			printf "[Unit]\nWants=systemd-journald.service\n" >/etc/systemd/system/sysinit.target
			rm -r /lib/systemd/system/sysinit.target.wants
			umount -R /sys/fs/cgroup
			exec /lib/systemd/systemd --unit=empty.target' >/dev/null
	retry 30 inside systemctl is-active empty.target
}

check_service() {
	silent inside systemd-analyze verify phost.service || fail "systemd-analyze objects to the unit"
	inside systemd-analyze security phost.service | tail -n 1
	[ "$(service_property ActiveState)" = inactive ] || fail "installing started the agent"
	inside systemctl enable --now phost # returns on the readiness notice
	inside phost status
	local pid
	pid=$(service_property MainPID)
	[ "$(inside ps -o user= -p "$pid")" = phost ] || fail "the agent does not run as its own user"
	inside grep -q '^CapBnd:.0*$' "/proc/$pid/status" || fail "the agent has capabilities"
	inside systemctl reload phost
	inside sh -c 'timeout 20 phost recv 9000 >copy & sleep 1; phost send 127.0.0.1:9000 /usr/bin/phost && wait $! && cmp copy /usr/bin/phost'
	[ "$(service_property MainPID)" = "$pid" ] || fail "the agent did not survive a reload"
	inside sh -c 'mkdir /mnt/phost && mount --bind /run/phost /mnt/phost' # as a container would
	inside dpkg --install "$deb"
	[ "$(service_property MainPID)" != "$pid" ] || fail "an upgrade did not restart the agent"
	inside systemctl stop phost
	inside systemctl start phost
	inside phost status --socket /mnt/phost/agent.sock >/dev/null || fail "a mount of the socket's folder did not outlast a restart"
	inside sh -c 'umount /mnt/phost && rmdir /mnt/phost'
}

check_files() {
	local page link
	inside grep -c '^net.core.[rw]mem_max = ' /usr/lib/sysctl.d/30-phost.conf | grep -x 2 >/dev/null || fail "the package lacks the sysctls"
	mkdir "$work/files"
	dpkg --extract "$work$deb" "$work/files"
	for page in "$work/files/usr/share/doc/phost"/{README.md,docs/*.md}; do
		while read -r link; do
			[ -e "$(dirname "$page")/$link" ] || fail "${page##*/} links to $link, which the package lacks"
		done < <(grep -o '](\([^):#]*\)[)#]' "$page" | sed 's/^](//; s/.$//')
	done
}

# The optional steps of docs/install.md: a group, a key and host queues.
check_settings() {
	inside useradd --groups phost member
	inside bash -ec 'phost keygen | install -m 600 -o phost /dev/stdin /etc/phost/key
		printf "%s\n" "socket_group: phost" "key_file: /etc/phost/key" "host_queues: true" "link_rate: 1gbit" >>/etc/phost/agent.yaml
		mkdir /etc/systemd/system/phost.service.d
		printf "%s\n" [Service] {CapabilityBoundingSet,AmbientCapabilities}=CAP_NET_ADMIN >/etc/systemd/system/phost.service.d/override.conf'
	inside systemctl daemon-reload
	inside systemctl restart phost
	inside runuser --user member phost status
	! inside runuser --user nobody phost status 2>/dev/null || fail "anybody can use the agent"
	inside phost lab port show lo
	inside useradd --groups users user
	inside sed -i 's/^socket_group: phost/socket_group: users/' /etc/phost/agent.yaml
	inside systemctl restart phost
	inside runuser --user user phost status >/dev/null || fail "a group that the agent is not in cannot use it"
	! inside runuser --user member phost status 2>/dev/null || fail "the agent's own group can still use it"
	inside rm -r /etc/phost/key /etc/systemd/system/phost.service.d
}

# The service joins a lab's first host, and carries a connection to the metrics port of an agent on the second.
check_carrying() {
	local settings=(--carry-to 198.18.0.0/15 --carry-ports 17470)
	inside phost lab up --hosts 2 --no-agents >/dev/null
	docker exec --detach "$name" phost lab exec h2 phost agent --metrics 198.18.2.2:17470 "${settings[@]}"
	retry 10 inside phost lab exec h2 phost status
	docker exec --detach "$name" phost lab exec h1 sleep 600
	retry 10 inside pgrep -x sleep
	inside sed -Ei '/^(key_file|host_queues):/d' /etc/phost/agent.yaml
	# shellcheck disable=SC2016 # the container's shell expands it
	inside bash -ec 'printf "%s\n" "carry_to: [198.18.0.0/15]" "carry_ports: [17470]" >>/etc/phost/agent.yaml
		mkdir /etc/systemd/system/phost.service.d
		printf "%s\n" [Service] {CapabilityBoundingSet,AmbientCapabilities}=CAP_NET_ADMIN "NetworkNamespacePath=/proc/$(pgrep -x sleep)/ns/net" \
			>/etc/systemd/system/phost.service.d/override.conf'
	inside systemctl daemon-reload
	inside systemctl restart phost
	inside phost lab exec h1 bash -ec 'exec 3<>/dev/tcp/198.18.2.2/17470; printf "GET /readyz HTTP/1.0\r\n\r\n" >&3; grep -a "200 OK" <&3'
	inside phost status | grep -F ' 1 dialled' || fail "the service did not carry a connection"
	inside systemctl stop phost
	inside phost lab down
	inside rm -r /etc/systemd/system/phost.service.d /run/phost-lab
	inside sed -i /^carry_/d /etc/phost/agent.yaml
	inside systemctl daemon-reload
	inside systemctl start phost
}

check_removal() {
	inside dpkg --purge phost
	! inside pgrep --uid phost || fail "the agent outlived its package"
	silent inside find /etc /usr /run -name 'phost*' || fail "files outlived the package"
}

arch=$(dpkg --print-architecture)
deb=/dist/phost_0.0~check_$arch.deb
ARCHES=$arch DIST=$work/dist "$root/scripts/release/build.sh" 0.0~check
[ -n "${DEBIAN_IMAGE:-}" ] || make_image
boot

say "the package"
inside dpkg --install "$deb"
inside phost version | grep -F 0.0~check
inside man phost-lab-up | grep -F -- --oversubscription >/dev/null || fail "the manual lacks a flag"
inside bash -c '. /usr/share/bash-completion/completions/phost && complete -p phost'
check_files
check_service
check_settings
check_carrying
inside phost demo
check_removal

say "a fresh clone"
git clone --quiet "file://$root" "$work/clone"
go -C "$work/clone" build -o "$work/phost" ./cmd/phost
(cd "$work" && ./phost demo)
say ok
