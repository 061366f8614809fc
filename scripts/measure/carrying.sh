#!/bin/bash
# Measures carried TCP against plain Cubic in the lab, for docs/carrying.md. It needs
# an idle machine and no root, and downloads redis and iperf3 if they are not installed.
#
#   scripts/measure/carrying.sh [idle] [loaded] [ecmp] [connect] [fast]     all by default
#
# PHOST names a binary to use, OUT a folder for the results, and ROUNDS how often each is measured (3).
# shellcheck disable=SC2317,SC2329 # run_checks calls the checks by name

# shellcheck source=scripts/lib/in-lab.sh
. "$(dirname "$0")/../lib/in-lab.sh"
# shellcheck source=scripts/lib/debian.sh
. "$(dirname "$0")/../lib/debian.sh"
# shellcheck source=scripts/lib/targets.sh
. "$(dirname "$0")/../lib/targets.sh"

seconds=2

# A sample runs on h1 of a lab of its own, and prints one JSON object.

use_cubic() {
	local host
	for host; do
		on "$host" ip route change 198.18.0.0/15 via "198.18.${host#h}.1" dev eth0 onlink congctl cubic
	done
}

# redis_calls [FLAG...] prints how many GETs one client makes in a second, one at a time. A first run finds how many fill the time.
redis_calls() {
	local calls=100 rate _
	for _ in trial measurement; do
		rate=$(redis-benchmark -h 198.18.2.2 -c 1 -t get -n "$calls" --csv "$@" 2>&1 | awk -F'"' '$2 == "GET" { print $4 }')
		calls=$(jq -n "[$rate * $seconds, 100] | max | ceil")
	done
	echo "$rate"
}

start_redis() {
	start h2 redis-server --save '' --protected-mode no --dir "$work"
	retry 10 listening h2 6379
}

start_iperf() {
	start "$1" iperf3 --server
	retry 10 listening "$1" 5201
}

received() { on h1 cat /proc/net/dev | awk '$1 == "eth0:" { print $2 }'; }

sample_idle() {
	use_cubic h1 h2
	start_redis
	echo "{\"calls\": $(redis_calls)}"
}

# The transfer comes from a third host, so that it fills the switch's port to the client.
sample_loaded() {
	use_cubic h1 h2 h3
	start_redis
	start_iperf h3
	start h1 iperf3 --client 198.18.3.2 --reverse --congestion cubic --time 30
	sleep 1
	local bytes began calls
	bytes=$(received) began=$EPOCHREALTIME calls=$(redis_calls)
	jq -cn "{calls: $calls, link_mbit: (($(received) - $bytes) * 8 / 1e6 / ($EPOCHREALTIME - $began))}"
}

sample_ecmp() {
	start_iperf h2
	iperf3 --client 198.18.2.2 --congestion cubic --time "$seconds" --json | jq -c '{mbit: (.end.sum_received.bits_per_second / 1e6)}'
}

sample_connect() {
	use_cubic h1 h2
	start_redis
	echo "{\"connections\": $(redis_calls -k 0)}"
}

sample_fast() { sample_ecmp; }

if [ -n "${PHOST_CHECK_IN_LAB:-}" ]; then
	"sample_$1"
	[ "$2" = plain ] || phost status --json | jq -e '.carrying | .dialed > 0 and (.fallbacks | add) == 0' >/dev/null ||
		fail "some connections were not carried"
	exit
fi

# compare NAME LAB FLAG...: takes samples with no agents and with carrying, in turn, and keeps them with their medians.
compare() {
	local name=$1 way agents _
	for _ in $(seq "${ROUNDS:-3}"); do
		for way in plain carried; do
			agents=(--no-agents)
			[ "$way" = plain ] || agents=(--agent-arg=--carry-to=198.18.0.0/15 "--agent-arg=--carry-ports=5201,6379")
			PATH=$(dirname "$PHOST"):$PATH PHOST_CHECK_IN_LAB=1 "$PHOST" lab run "${@:2}" "${agents[@]}" bash "$0" "$name" "$way" |
				jq -c "{way: \"$way\"} + ." | tee -a /dev/stderr
		done
	done >"$work/samples"
	jq -s '{version: 1, samples: .} + (group_by(.way) | map({(.[0].way): (. as $all | .[0] | del(.way)
		| with_entries(.key as $key | .value = ($all | map(.[$key]) | sort | .[length / 2 | floor])))}) | add)' "$work/samples" >"$OUT/$name.json"
	jq -c '{plain, carried}' "$OUT/$name.json"
}

check_idle() {
	compare idle --hosts 2
	target idle "one redis client's calls, carried over plain" '.carried.calls / .plain.calls' '>= 0.3'
}

check_loaded() {
	compare loaded --hosts 3 --switch-queues fifo
	target loaded "the same beside a bulk transfer" '.carried.calls / .plain.calls' '>= 3'
	target loaded "Mbit/s on the link meanwhile, carried" '.carried.link_mbit' '>= 900'
}

check_ecmp() {
	compare ecmp --hosts 2 --leaves 2 --spines 4 --uplink-rate 250mbit
	target ecmp "one connection's rate, carried over plain" '.carried.mbit / .plain.mbit' '>= 3'
}

check_connect() { compare connect --hosts 2; }

check_fast() { compare fast --hosts 2 --direct --unshaped; }

provide_packages redis-server iperf3
need jq ip ss redis-server redis-benchmark iperf3
run_checks "idle loaded ecmp connect fast" "$@"
