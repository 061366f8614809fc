#!/bin/bash
# Captures real traffic in the lab, and checks what tshark makes of it with the dissector.

# shellcheck source=scripts/lib/in-lab.sh
. "$(dirname "$0")/../lib/in-lab.sh"
need tshark dumpcap editcap text2pcap jq ss
enter_lab --hosts 2 --no-agents

size=300000
head -c $size /dev/urandom >"$work/file"
phost keygen >"$work/key"
chmod 600 "$work/key"

# agent NODE FLAG... starts an agent, and sets $pid.
agent() {
	start "$1" phost agent --metrics off "${@:2}"
	retry 10 on "$1" phost status
}

stop() { kill "$@" && wait "$@"; }

receive() {
	on h2 phost recv 9000 >"$work/received" &
	retry 10 has_listener
}
has_listener() { on h2 phost status --json | jq -e '.load.listeners == 1'; }

transfer() {
	receive
	phost send --tenant search --priority 5 --deadline 1h 198.18.2.2:9000 "$work/file"
}

# trickle sends the file's start in short writes, which earn the stream a direct path.
piece=4000 pieces=30
trickle() {
	local i
	receive
	for ((i = 0; i < pieces; i++)); do
		dd if="$work/file" bs=$piece skip=$i count=1 status=none
		sleep 0.02
	done | phost send 198.18.2.2:9000
}

# calls makes requests and replies, in which direct datagrams acknowledge each other.
calls() {
	local i servers=()
	for i in 1 2; do
		start "h$i" phost bench server --listen "198.18.$i.2"
		servers+=("$pid")
		retry 10 listening "h$i" 7480
	done
	phost bench run --link-rate 1gbit -t phost --workload 1KB --load 0.001 --duration 1s 198.18.1.2 198.18.2.2 >"$work/bench.log" 2>&1 ||
		fail "$(cat "$work/bench.log")"
	stop "${servers[@]}"
}

say "capturing"
start h1 dumpcap -i eth0 -f udp -B 32 -w "$work/pcap"
capture=$pid
retry 10 test -s "$work/pcap"
agent h1 && near=$pid
agent h2 && far=$pid
transfer
payload=$(phost status --json | jq .link.payload_bytes)
! phost send 198.18.2.2:9001 </dev/null 2>/dev/null || fail "port 9001 has a listener"
phost doctor 198.18.2.2 >/dev/null

# An idle stream brings Pings, and when the far agent has restarted, a Gone.
receive 2>/dev/null
{ echo && sleep 30; } | phost send 198.18.2.2:9000 2>"$work/error" &
retry 10 test -s "$work/received"
{ kill -KILL "$far" && wait "$far"; } 2>/dev/null || true
agent h2 && far=$pid
retry 20 grep restarted "$work/error"
stop "$near" "$far"

agent h1 --key-file "$work/key" && near=$pid
agent h2 --key-file "$work/key" && far=$pid
transfer
sleep 1 # dumpcap gets packets in blocks
stop "$capture" "$near" "$far"

say "capturing the direct path"
start h1 dumpcap -i eth0 -f udp -B 32 -w "$work/direct"
capture=$pid
retry 10 test -s "$work/direct"
agent h1 && near=$pid
agent h2 --set disable_direct=true && far=$pid
trickle
stop "$near" "$far"

agent h1 && near=$pid
agent h2 && far=$pid
trickle
clear_bytes=$(phost status --json | jq .direct.sent_bytes)
calls
stop "$near" "$far"

agent h1 --key-file "$work/key"
agent h2 --key-file "$work/key"
trickle
sealed_bytes=$(phost status --json | jq .direct.sent_bytes)
sleep 1
stop "$capture"

pcap=$work/pcap options=()

# decode FILE FILTER FIELD... prints one JSON object for each matching frame.
decode() {
	local field arguments=()
	for field in "${@:3}"; do arguments+=(-e "$field"); done
	tshark -n -X "lua_script:$root/deploy/wireshark/phost.lua" "${options[@]}" -r "$1" -Y "$2" -T json "${arguments[@]}" 2>"$work/tshark.log" |
		jq -c '.[]._source.layers' || fail "$(cat "$work/tshark.log")"
}

# values FILTER FIELD prints a field's distinct values in $pcap.
values() { decode "$pcap" "$1" "$2" | jq -rs '[.[][][]] | unique | join(" ")'; }

say "decoding"
faulty='!phost || phost.malformed || _ws.lua.error || _ws.malformed'
expect "frames that were not decoded" "" "$(values "!icmp && ($faulty)" frame.number)"
expect "packet types" "1 2 3 4 5 6 7 8" "$(values phost phost.type)"
expect "seals" "0 1 2 254" "$(values phost phost.seal)"
expect "packet sizes in Hellos" "$payload" "$(values phost.type==6 phost.mss)"
expect "the refusal" 1 "$(values 'phost.code && phost.code != 6' phost.code)"
expect "probed code points" "0x00 0x02 0x20 0x40 0x60 0x80 0xa0 0xc0 0xe0" "$(values phost phost.probe.tos)"
flow="phost.priority == 5 && phost.deadline > 3500000000000 && phost.flags.sized == 1"
expect "the port" 9000 "$(values "$flow" phost.port)"
expect "the tenant, as the FNV-1a hash of its name" 0x803328a9 "$(values "$flow" phost.tenant)"
[ -n "$(values "phost.ack == $size" frame.number)" ] || fail "no token acknowledges the whole file"
[ -n "$(values 'count(phost.counter) > 1' frame.number)" ] || fail "no sealed batch was split"

# Frames that hold only data, of which most are batches, must add up to the file.
stream=$(values "$flow" phost.stream)
decode "$work/pcap" "ip.src == 198.18.1.2 && phost.stream == $stream && phost.payload" phost.type phost.offset phost.length phost.payload |
	jq -js 'map(. as $f | [$f["phost.type"] | map(select(tonumber <= 4)) | indices("1")[] | $f["phost.offset"][.] | tonumber]
			| [., $f["phost.payload"]] | transpose[] | select(.[1])) | sort
		| reduce .[] as [$at, $hex] (""; .[:2 * $at] + ($hex | gsub(":"; "")) + .[2 * $at + ($hex | gsub(":"; "") | length):])' |
	cmp - <(od -An -v -tx1 "$work/file" | tr -d ' \n') || fail "the decoded payload is not the file"

survives_damage() {
	say "decoding frames that are cut short or damaged"
	editcap -s "$1" "$pcap" "$work/short"
	expect "short frames that were not decoded" "" "$(decode "$work/short" "!icmp && ($faulty)" frame.number)"
	editcap --seed 1 -E 0.05 -o 42 "$pcap" "$work/damaged"
	expect "damaged frames that broke the dissector" "" "$(decode "$work/damaged" _ws.lua.error frame.number)"
	[ -n "$(decode "$work/damaged" phost.malformed frame.number)" ] || fail "no damage was noticed"
}
survives_damage 80

say "decoding the direct path"
pcap=$work/direct options=(-o udp.try_heuristic_first:TRUE) # an ephemeral port may be another protocol's
expect "frames that were not decoded" "" "$(values "!icmp && ($faulty)" frame.number)"
expect "direct seals" "4 5" "$(values phost.direct phost.seal)"
expect "seals of probes" "4 5" "$(values 'phost.direct.probe == 1 && phost.direct.answer == 0 && phost.length == 0' phost.seal)"
expect "seals of answers" "4 5" "$(values 'phost.direct.answer == 1 && phost.length == 0' phost.seal)"
expect "seals of batches that were split" "4 5" "$(values 'count(phost.direct) > 1' phost.seal)"
[ -n "$(values 'phost.offer.port == 0 && phost.offer.reason == "off" && phost.offer.seq == 1' frame.number)" ] || fail "no Offer was turned down"
[ -n "$(values 'phost.direct && phost.ack > 0 && phost.hold > 0' frame.number)" ] || fail "no direct datagram acknowledges another"

# A clear datagram comes from a port that its host has offered, and shows the start of that Offer's secret.
decode "$pcap" '!icmp && phost.offer.port > 0' ip.src phost.offer.port phost.offer.secret |
	jq -r '.["ip.src"][0] as $host | [.["phost.offer.port"], .["phost.offer.secret"]] | transpose[]
		| "\($host) \(.[0]) 0x\(.[1] | gsub(":"; "")[:16])"' | sort -u >"$work/offered"
decode "$pcap" '!icmp && phost.direct.cookie' ip.src udp.srcport phost.direct.cookie |
	jq -r '"\(.["ip.src"][0]) \(.["udp.srcport"][0]) \(.["phost.direct.cookie"][])"' | sort -u >"$work/used"
[ -s "$work/used" ] || fail "no direct datagram has a cookie"
expect "ports and cookies that were not offered" "" "$(comm -13 "$work/offered" "$work/used")"

# The trickle's datagrams hold the file's bytes at their offsets, and add up to what the agent counted.
sent="!icmp && phost.direct && ip.src == 198.18.1.2"
od -An -v -tx1 -N $((piece * pieces)) "$work/file" | tr -d ' \n' >"$work/hex"
expect "clear bytes that match the file" "$clear_bytes" "$(
	decode "$pcap" "$sent && phost.payload && phost.length > 1000" phost.offset phost.payload |
		jq -s --rawfile file "$work/hex" 'map([.["phost.offset"], .["phost.payload"]] | transpose[]
			| (2 * (.[0] | tonumber)) as $at | .[1] | gsub(":"; "") | select(. == $file[$at:$at + length]) | length / 2) | add'
)"
expect "sealed bytes" "$sealed_bytes" "$(decode "$pcap" "$sent && phost.counter" phost.length | jq -s '[.[][][] | tonumber] | add')"
survives_damage 60

# Only the first of these is phost's: the others differ in the magic number, version, seal, flags, counter or size.
say "leaving other protocols alone"
for head in b5010410 b4010410 b5020410 b5010610 b5010490 b5010418 b5010510ff; do
	printf '%-96s\n' $head | tr ' ' 0
done | cat - <(echo b50104100000000000000000) | sed 's/../ &/g; s/^/0000/' | text2pcap -q -u 50001,50002 - "$work/others" >/dev/null 2>&1
pcap=$work/others options=()
expect "datagrams that were taken for direct ones" 1 "$(values phost frame.number)"
say ok
