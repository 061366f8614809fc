#!/bin/bash
# The first and only process of the guest of scripts/check/stock-kernel.sh.
# Hosts a and b are namespaces, each with one end of three wires: nic0, nic1 and nic2.
# shellcheck disable=SC2317,SC2329 # the checks are called by name
[ $$ = 1 ] || { echo "this runs only in the guest of scripts/check/stock-kernel.sh" >&2 && exit 2; }
export PATH=/bin HOME=/tmp

on() { PHOST_SOCKET=/run/$1.sock ip netns exec "$@"; }
both() { on a "$@" && on b "$@"; }
status() { on "$1" phost status --json; }

# await WHAT COMMAND... counts tries and not seconds, since the guest may be paused.
await() {
	for _ in {1..60}; do
		"${@:2}" >/tmp/await.log 2>&1 && return
		sleep 0.2
	done
	echo "gave up waiting until $1"
	cat /tmp/await.log
	return 1
}

# holds HOST CONDITION tests the status of a host's agent, in jq's language.
holds() { status "$1" | jq -e "if $2 then true else debug | false end"; }
expect() { await "$2 on $1" holds "$@"; }

# agents FLAG... starts both, with no settings but these.
agents() {
	local host
	for host in a b; do
		ip netns exec $host phost agent --socket /run/$host.sock --metrics off --set peer_timeout=10m "$@" 2>/tmp/$host.log &
		await "the agent on $host runs" status $host
	done
}

# address DEVICE
address() {
	on a ip address add 198.18.0.1/24 dev "$1"
	on b ip address add 198.18.0.2/24 dev "$1"
	both ip link set "$1" up
}

speed() { both ethtool -s "$1" speed "$2" duplex full; }

# transfer sends a file from a to b, and compares it.
transfer() {
	on b phost recv 9000 >/tmp/copy &
	local receiver=$!
	expect b '.load.listeners == 1'
	on a phost send 198.18.0.2:9000 /tmp/file
	wait $receiver
	cmp /tmp/file /tmp/copy
}

# prioritised DEVICE succeeds if a's queues there have sent at three or more levels.
prioritised() { on a phost lab port show --json "$1" | jq -e '[.ports[].levels[] | select(.packets > 0)] | length >= 3' >/dev/null; }
neighbour_packets() { on a phost lab port show --json nic0 | jq -e ".ports[0].neighbour.packets $1"; }
unshaped() { [[ $(on a tc qdisc show dev "$1") != *htb* ]]; }
finds() { on a phost doctor --json 198.18.0.2 | jq -e "any(.findings[]; $1)" >/dev/null; }

# The defaults: fq_codel, small socket buffers, and a card that tells no speed.
check_defaults() {
	[ "$(cat /proc/sys/net/core/[rw]mem_max)" = $'212992\n212992' ]
	address nic0
	on a tc qdisc show dev nic0 | grep -q fq_codel
	# Root may go past the sysctls, so these agents are not root.
	for host in a b; do
		ip netns exec $host su nobody -c "exec phost agent --socket /run/$host.sock --metrics off" 2>/tmp/$host.log &
		expect $host '.ready and .link.rate_source == "assumed" and .link.receive_buffer_bytes == 212992 and .link.send_buffer_bytes == 212992'
	done
	transfer
	expect a '.counters.drops.send_error == 0'
	expect b '.counters.drops.kernel == 0'
	grep -q net.core.rmem_max /tmp/a.log
	finds '.check == "buffers" and (.remedy | contains("wmem_max"))'
	finds '.check == "return-ports" and .level == "ok"'
}

# The package's script raises a limit that is low, and leaves a higher one.
check_sysctls() {
	trap 'sysctl -qw net.core.rmem_max=212992 net.core.wmem_max=212992' EXIT
	echo : >/bin/systemd-sysusers
	chmod +x /bin/systemd-sysusers
	sysctl -qw net.core.wmem_max=16777216
	postinst configure
	[ "$(cat /proc/sys/net/core/[rw]mem_max)" = $'8388608\n16777216' ]
	ip netns exec a su nobody -c "exec phost agent --socket /run/a.sock --metrics off" 2>/tmp/a.log &
	expect a '.link.receive_buffer_bytes == 8388608 and .link.send_buffer_bytes == 8388608'
}

check_carrier() {
	both ip link add bond0 type bond miimon 100 # it has no carrier until it has a member
	address bond0
	agents --set host_queues=true
	expect a '.not_ready == "interface bond0 has no carrier"'
	both ip link set nic0 master bond0
	expect a '.ready and .link.rate_source == "assumed" and (.link.host_queues | not)'
	unshaped nic0
	unshaped bond0
	speed nic0 100
	expect a '.link.rate_bits_per_second == 1e8 and .link.host_queues'
	speed nic0 50
	both ip link set bond0 mtu 1400
	expect a '.link.rate_bits_per_second == 5e7 and .link.mtu == 1400'
	on a tc class show dev nic0 | grep -q 'rate 49...Kbit'
	transfer
}

# bond OPTION... joins two cards of 100 Mbit/s.
bond() {
	both ip link add bond0 type bond miimon 100 "$@"
	for nic in nic0 nic1; do
		speed $nic 100
		both ip link set $nic master bond0
	done
}

check_bond() {
	both sysctl -qw net.ipv6.conf.default.disable_ipv6=1 # whose chatter would pass for LACP
	bond mode 802.3ad lacp_rate fast
	address bond0
	agents --set host_queues=true
	await "both members are active" on a sh -c '/bin/ethtool bond0 | grep 200Mb && ping -c 1 198.18.0.2'
	expect a '.link.interface == "bond0" and .link.rate_bits_per_second == 1e8 and .link.host_queues'
	transfer
	prioritised nic0 || prioritised nic1
	local before
	before=$(neighbour_packets "")
	await "LACP, which sends once a second, shows in its own queue" neighbour_packets "> $before + 5"
	both ip link set bond0 type bond xmit_hash_policy layer3+4
	expect a '.link.rate_bits_per_second == 2e8'
	transfer
	both ip link set nic1 down
	expect a '.link.rate_bits_per_second == 1e8'
	transfer
}

check_vlan() {
	bond mode active-backup
	both ip link set bond0 up
	both ip link add vlan7 link bond0 type vlan id 7
	address vlan7
	agents --set host_queues=true
	expect a '.link.interface == "vlan7" and .link.rate_bits_per_second == 1e8 and .link.host_queues'
	transfer
	prioritised nic0
	finds '.check == "dscp" and .level == "ok"'
}

# A slow card has the default route, and the agents' addresses are on lo.
check_routed() {
	speed nic0 100
	speed nic2 10
	both ip link set nic0 up
	both ip link set nic2 up
	both ip route add default dev nic2
	on a ip address add 198.18.0.1/32 dev lo
	on b ip address add 198.18.0.2/32 dev lo
	both ip route add 198.18.0.0/24 dev nic0
	agents
	transfer
	expect a '.link.interface == "nic0" and .link.rate_bits_per_second == 1e8 and .link.rate_source == "device"'
}

check_netem() {
	address nic0
	both tc qdisc add dev nic0 root netem delay 2ms 1ms loss 2% duplicate 1% reorder 5% rate 50mbit
	both ethtool -K nic0 gso off tx off >/dev/null # so that netem sees single packets
	agents
	transfer
	expect a '.link.rate_bits_per_second == 5e7 and .link.rate_source == "shaper" and .counters.resent_bytes > 0'
}

check_dctcp() {
	modprobe tcp_dctcp
	phost bench lab -t phost,dctcp --hosts 3 --link-rate 10mbit --ecn 20KB --workload 100KB --flows 30 --drain 5m --out /tmp/bench.json
	jq -e '.runs | length == 2 and all(.summary.all.failed == 0)' /tmp/bench.json >/dev/null
}

check_tests() {
	local test failed=0
	for test in netif qdisc tag udp doctor; do
		CI=true "/tests/$test.test" -test.short || failed=1
	done
	return $failed
}

# These are the agent's tests that depend on the kernel, and not on speed.
check_agent_tests() {
	CI=true /tests/hostagent.test -test.short -test.run 'HostQueues|Link|Carrier|Renumber|Firewall|LocalFailure|Buffers$|SendBuffer|PublicAddress|NameResolves|MTUs|PathShrinks|Checksum|SeveralAddresses'
}

check_carrying() {
	CI=true /tests/carrying.test
	CI=true /tests/hostagent.test -test.run 'CarriedConnectionLooks|CarriedRefusal|CarriedReset|CannotBeCarried|PortsOfACarried|LeavesPlainTCP|NATIsNot'
}

make_hosts() {
	local i
	modprobe virtio_net
	ip netns add a
	ip netns add b
	for i in 0 1 2; do
		ip link set "eth$((2 * i))" netns a name "nic$i"
		ip link set "eth$((2 * i + 1))" netns b name "nic$i"
	done
	both ip link set lo up
}

remove_hosts() {
	local host
	for host in a b; do
		ip netns pids $host | xargs -r kill -9
		ip netns delete $host
	done
	modprobe -r virtio_net
	rm -f /run/[ab].sock /tmp/[ab].log
}

# note_pauses leaves a mark when the clock jumps, as it does if QEMU is stopped for a while.
note_pauses() {
	local before
	while before=$SECONDS && sleep 1; do
		((SECONDS - before < 5)) || touch /tmp/paused
	done
}

# run_check NAME sets $result. It must not be called in a condition, where set -e has no effect.
run_check() {
	rm -f /tmp/paused
	make_hosts
	(
		set -eE
		trap 'echo "failed at line $LINENO: $BASH_COMMAND"' ERR
		"check_$1"
	)
	result=$?
	[ "$result" = 0 ] || tail -n 20 /tmp/[ab].log 2>/dev/null
	remove_hosts
}

run_checks() {
	local failed=0 name start result
	[ $# -gt 0 ] || set -- defaults sysctls carrier bond vlan routed netem dctcp tests agent_tests carrying
	for name; do
		for _ in 1 2 3; do
			start=$SECONDS
			run_check "$name"
			if [ "$result" = 0 ] || [ ! -e /tmp/paused ]; then
				break
			fi
			echo "the guest was paused during $name, which runs out timeouts"
		done
		if [ "$result" = 0 ]; then
			echo "ok $name ($((SECONDS - start)) s)"
		else
			echo "FAILED $name"
			failed=1
		fi
	done
	[ $failed = 1 ] || echo "all checks passed"
}

mount -t proc proc /proc
mount -t sysfs sysfs /sys
mount -t devtmpfs dev /dev
ln -s /proc/self/fd /dev/fd
chmod 1777 /tmp /run
printf '%s\n' root:x:0:0::/tmp:/bin/sh nobody:x:65534:65534::/tmp:/bin/sh >/etc/passwd
printf '%s\n' root:x:0: nogroup:x:65534: >/etc/group
echo '127.0.0.1 localhost' >/etc/hosts
ip link set lo up
modprobe virtio_pci
modprobe bonding max_bonds=0
head -c 3000000 /dev/urandom >/tmp/file
echo "Linux $(uname -r)"

note_pauses &
run_checks "$@" 2>&1 | cat # so that no command takes the console for a terminal
reboot -f
