#!/bin/bash
# Regenerates the simulator's figures in docs/simulator.md and docs/baselines.md, as tables and plots.
#
#   scripts/measure/simulate.sh [EXPERIMENT...]
#
# The pHost paper's, which run by default: loads bimodal permutation incast buffers
# Others: hosts direct core seeds deadlines thresholds balance backlog pias baselines
#
# Each table is printed, and kept in $OUT (default sim-results) with its page,
# its plots and the result files, from which phost report can draw them again.
# PHOST names a binary to use, and SEED other flows. SCALE is the length of each
# run, in per cent (default 100).
# shellcheck disable=SC2317,SC2329 # experiments are called by name
# shellcheck source=scripts/lib/common.sh
. "$(dirname "$0")/../lib/common.sh"

out=${OUT:-sim-results}
scale=${SCALE:-100}
profiles=default,paper,pfabric
workloads=(imc10 websearch datamining)
declare -A flows_of=([imc10]=10000 [websearch]=4000 [datamining]=1000)
runs=()

# sim FLOWS FLAG... adds a run to the next table.
sim() {
	local file flows=$((($1 * scale + 99) / 100))
	printf -v file '%s/%02d.json' "$work" ${#runs[@]}
	shift
	say "$flows flows: $*"
	rm -f "$file"
	# Flows that never end make the status 1, and are counted in the table.
	"$work/phost" sim --seed "${SEED:-1}" --flows "$flows" --out "$file" "$@" >/dev/null 2>"$work/log" ||
		[ -s "$file" ] || fail "$(cat "$work/log")"
	runs+=("$file")
}

# table NAME FLAG... reports the runs since the last table.
table() {
	local name=$1
	shift
	echo "# $name"
	mkdir -p "$out/$name"
	rm -f "$out/$name"/[0-9]*.json
	mv "${runs[@]}" "$out/$name"
	"$work/phost" report --title "$name" --out "$out/$name.html" --plots "$out/$name" "$@" "$out/$name"/[0-9]*.json | tee "$out/$name.txt"
	runs=()
}

# The tables have drops by hop too.
experiment_loads() {
	for workload in "${workloads[@]}"; do
		for load in 0.5 0.6 0.7 0.8 0.9; do
			sim "${flows_of[$workload]}" --profile $profiles --workload "$workload" --load $load
		done
		table "loads-$workload" --sweep load
	done
}

experiment_bimodal() {
	for mix in 0:2000 0.5:4000 0.9:20000 0.99:100000 0.995:100000; do
		sim "${mix#*:}" --profile $profiles --workload "bimodal:${mix%:*}"
	done
	table bimodal --sweep workload
}

experiment_permutation() {
	for workload in "${workloads[@]}"; do
		sim "${flows_of[$workload]}" --profile $profiles --workload "$workload" --pattern permutation
		table "permutation-$workload" --sweep load
	done
}

# Each request is for 100 MB, at a load so low that requests seldom meet.
experiment_incast() {
	for sources in 5 10 20 50; do
		sim $((5 * sources)) --profile $profiles --pattern incast --fanout $sources --workload $((100 / sources))MB --load 0.01
	done
	table incast --sweep fanout
}

experiment_buffers() {
	for buffer in 6KiB 12KiB 24KiB 36KiB 72KiB; do
		sim "${flows_of[datamining]}" --profile $profiles --workload datamining --buffer $buffer
	done
	table buffers --sweep buffer
}

# on_both_hosts NAME FLOWS FLAG... runs Web Search on 32 ideal hosts, on agents, and on agents that never poll.
on_both_hosts() {
	local common=("$2" --hosts 32 --leaves 2 --spines 4 --workload websearch "${@:3}")
	sim "${common[@]}" --name ideal
	sim "${common[@]}" --name agent --host agent
	sim "${common[@]}" --name "agent, no polling" --host agent --busy-poll 0s
	table "hosts-$1"
}

experiment_hosts() {
	local far=(--delay 10us --store-and-forward)
	on_both_hosts 10gbit 2000 "${far[@]}" --buffer 256KB
	on_both_hosts 100gbit 2000 "${far[@]}" --link-rate 100gbit --uplink-rate 400gbit --buffer 1MB
	on_both_hosts paper 3000
	on_both_hosts 10mbit 2000 "${far[@]}" --link-rate 10mbit --buffer 256KB
	on_both_hosts deep 2000 "${far[@]}" --link-rate 40gbit --buffer 16MB
}

# shortest NAME CSV prints the mean and the p99 of the flows of up to 15 KB.
shortest() {
	awk -F, 'NR == 1 { for (i = 1; i <= NF; i++) at[$i] = i; next } $at["bytes"] <= 15000 { print $at["fct_us"] }' "$2" | sort -g |
		awk -v name="$1" '{ us[NR] = $1; sum += $1 }
			END { if (NR) printf "%-16s %d flows of up to 15 KB: mean %.2f us, p99 %.2f us\n", name, NR, sum / NR, us[int((99 * NR + 99) / 100)] }'
}

# The fabric is the one of dcPIM's simulations at 100 Gbit/s.
experiment_direct() {
	local common=("${flows_of[imc10]}" --workload imc10 --load 0.6 --link-rate 100gbit --uplink-rate 400gbit
		--delay 650ns --uplink-delay 650ns --store-and-forward --buffer 500KB)
	sim "${common[@]}" --flows-out "$work/ideal.csv" --name ideal
	sim "${common[@]}" --flows-out "$work/agent.csv" --name agent --host agent
	sim "${common[@]}" --flows-out "$work/no-direct-path.csv" --name no-direct-path --host agent --disable-direct
	table direct
	for name in ideal agent no-direct-path; do
		shortest $name "$work/$name.csv"
	done | tee -a "$out/direct.txt"
}

experiment_core() {
	for host in ideal agent; do
		sim 1500 --hosts 32 --leaves 2 --oversubscription 16 --workload websearch --load 0.8 --host $host --name $host
	done
	table core
}

experiment_seeds() {
	for workload in "${workloads[@]}"; do
		for step in 1 2; do
			sim "${flows_of[$workload]}" --profile default,pfabric --workload "$workload" --seed $((${SEED:-1} + step))
		done
		table "seeds-$workload" --sweep seed
	done
}

experiment_deadlines() {
	for workload in "${workloads[@]}"; do
		for policy in srpt edf; do
			sim "${flows_of[$workload]}" --workload "$workload" --load 0.8 --deadline-mean 1ms --policy $policy --name $policy
		done
		table "deadlines-$workload" --sweep load
	done
}

# ladder NAME QUEUES THRESHOLDS
ladder() { sim 5000 --hosts 32 --workload websearch --load 0.8 --unknown-sizes --name "$1" --queues "$2" --thresholds "$3"; }

solve() { "$work/phost" thresholds websearch --load 0.8 "$@" | sed -n 's/^thresholds://p' | tr -d '[] '; }

experiment_thresholds() {
	for queues in 2 4 8; do
		ladder solved $queues "$(solve --queues $queues)"
		ladder "equal split" $queues "$(solve --queues $queues --equal-split)"
	done
	ladder "PIAS's authors" 8 "$(for packets in 909 1329 1648 1960 2143 2337 2484; do echo $((packets * 1460)); done | paste -sd,)"
	table thresholds --sweep queues
}

# balancers NAME FLAG...
balancers() {
	local common=(10000 --workload imc10 --load 0.5 --drain 100ms "${@:2}")
	sim "${common[@]}" --name "flow hashing" --balance ecmp --paths 1
	sim "${common[@]}" --name "blind, in switches" --balance spray
	sim "${common[@]}" --name "blind, in hosts" --balance ecmp --blind
	sim "${common[@]}" --name "DeTail's switch" --balance detail
	sim "${common[@]}" --name "adaptive, in hosts" --balance ecmp
	table "balance-$1"
}

# A pair of 32 hosts exchanges ten flows in a run, and a pair of 144 seldom more than one.
experiment_balance() {
	for hosts in 32 144; do
		balancers $hosts-healthy --hosts $hosts
		balancers $hosts-cut --hosts $hosts --fault "2ms leaves spine1 cut"
		balancers $hosts-slow --hosts $hosts --fault "2ms leaves spine1 slow 4gbit"
		balancers $hosts-silent --hosts $hosts --fault "2ms leaves spine1 drop 100"
	done
}

experiment_pias() {
	sim 6000 --topology pias --profile dctcp,pias --workload websearch --load 0.8
	table pias --sweep load
}

# The figure is baselines/overview.svg, with its PDF and its data beside it. docs/baselines.svg is a copy.
experiment_baselines() {
	local -A flows=([imc10]=30000 [websearch]=10000 [datamining]=5000)
	for workload in "${workloads[@]}"; do
		sim "${flows[$workload]}" --topology pias --host agent --disable-direct --profile default,dctcp,pias,pfabric --workload "$workload" \
			--load 0.5,0.6,0.7,0.8 --seed "${SEED:-1}-$((${SEED:-1} + 2))"
	done
	table baselines --sweep load --panels workload
}

experiment_backlog() {
	for load in 0.85 0.9; do
		sim 200000 --hosts 32 --workload websearch --load $load --drain 1ms
		sed -n "s/: backlog/ at $load&/p" "$work/log"
	done | tee "$out/backlog.txt"
}

[[ $scale =~ ^[1-9][0-9]{0,5}$ ]] || fail "SCALE is a whole number of per cent, not '$scale'"
(($#)) || set -- loads bimodal permutation incast buffers
for name; do
	declare -F "experiment_$name" >/dev/null || fail "'$name' is not an experiment: give $(compgen -A function experiment_ | cut -d_ -f2 | xargs)"
done
mkdir -p "$out"
provide_phost "$work/phost"
for name; do
	"experiment_$name"
done
say "tables, pages and plots are in $out"
