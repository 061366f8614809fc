#!/bin/bash
# Runs Debian's redis, nginx, PostgreSQL and ssh, unchanged, over agents that carry their ports, while the
# lab's switch drops all TCP. It then lets TCP through, and checks the fallbacks, and agents that are
# killed, suspended and stopped. It needs no root, and downloads the servers that are not installed.

# shellcheck source=scripts/lib/in-lab.sh
. "$(dirname "$0")/../lib/in-lab.sh"
# shellcheck source=scripts/lib/debian.sh
. "$(dirname "$0")/../lib/debian.sh"
provide_packages redis-server nginx postgresql openssh-server
need curl jq ss nft setpriv unshare prlimit redis-server redis-cli nginx initdb postgres psql sshd ssh ssh-keygen
enter_lab --hosts 4 --no-agents

declare -A agent
# start_agent HOST PORTS leaves it CAP_NET_ADMIN alone.
start_agent() {
	start "$1" setpriv --bounding-set=-all,+net_admin phost agent --metrics off --set drain=1s --carry-to 198.18.0.0/15,2001:2::/48 --carry-ports "$2"
	agent[$1]=$pid
	retry 10 on "$1" phost status
}

carrying() { phost status --json | jq -r ".carrying | $1"; }

block_tcp() { on leaf1 nft 'table inet check { chain forward { type filter hook forward priority 0; meta l4proto tcp drop; }; }'; }

allow_tcp() { on leaf1 nft delete table inet check; }

fetch() { curl --noproxy '*' --silent --show-error --fail --max-time 30 "$@"; }

# connects_within MILLISECONDS HOST
connects_within() {
	local took
	took=$(fetch --output /dev/null --write-out '%{time_connect}' "http://$2:8080/address" | jq '. * 1e4 | round / 10')
	echo "connected to $2 in $took ms"
	jq -en "$took < $1" >/dev/null || fail "that is over $1 ms"
}

# Servers that refuse root, or would change to another user, run as one that only they can see.
printf 'check:x:1000:1000::%s:/bin/sh\n' "$work" >"$work/passwd"
# shellcheck disable=SC2016 # the inner shell expands them
as_user=(unshare --mount sh -c 'mount --bind "$0" /etc/passwd && exec unshare --map-user=1000 --map-group=1000 "$@"' "$work/passwd")

start_nginx() {
	local dir=$work/nginx-$1 kind
	mkdir "$dir"
	cat >"$dir/nginx.conf" <<-END
		daemon off; pid $dir/pid; events {}
		http {
			access_log off;
			$(for kind in client_body proxy fastcgi uwsgi scgi; do echo "${kind}_temp_path $dir;"; done)
			server {
				listen 8080; listen [::]:8080; root $work;
				location /address { return 200 "\$remote_addr \$remote_port \$server_addr"; }
			}
		}
	END
	start "$1" "${as_user[@]}" nginx -e stderr -c "$dir/nginx.conf"
	retry 10 listening "$1" 8080
}

timeout 10 setpriv --bounding-set=-all phost agent --metrics off --carry-to 198.18.0.0/15 --carry-ports 80 2>"$work/error" || true
grep -q 'needs CAP_NET_ADMIN' "$work/error" || fail "$(cat "$work/error")"

ports=2222,5432,6379,8000-8100
start_agent h1 $ports
start_agent h2 $ports
start_agent h3 2222,5432
head -c 20M /dev/urandom >"$work/large"
block_tcp

say "redis"
start h2 redis-server --save '' --protected-mode no --dir "$work"
retry 10 listening h2 6379
expect "SET" OK "$(redis-cli -h 198.18.2.2 -x set large <"$work/large")"
redis-cli -h 2001:2:0:2::2 get large | head -c -1 | cmp - "$work/large"
redis-cli -h 198.18.2.2 client info | grep -q ' addr=198.18.1.2:.* laddr=198.18.2.2:6379 ' || fail "redis sees other addresses"

say "nginx"
for host in h2 h3 h4; do start_nginx $host; done
fetch http://198.18.2.2:8080/large | cmp - "$work/large"
expect "the addresses" "198.18.1.2 5004 198.18.2.2" "$(fetch --local-port 5004 http://198.18.2.2:8080/address)"
expect "the addresses" "2001:2:0:1::2 5006 2001:2:0:2::2" "$(fetch --local-port 5006 'http://[2001:2:0:2::2]:8080/address')"
fetch http://198.18.2.2:8081/ 2>/dev/null && status=0 || status=$?
expect "curl's status where nothing listens (7 is a failure to connect)" 7 "$status"

say "PostgreSQL, which admits only h1"
"${as_user[@]}" initdb --no-sync --auth=reject --pgdata "$work/postgres" >/dev/null
printf 'host all all %s trust\n' 198.18.1.2/32 2001:2:0:1::2/128 >"$work/postgres/pg_hba.conf"
start h2 "${as_user[@]}" postgres -D "$work/postgres" -h '*' -k "$work"
query=(psql --no-psqlrc --tuples-only --no-align --username check --dbname postgres --command 'select inet_client_addr()' --host)
retry 20 "${query[@]}" 198.18.2.2
expect "the client's address" 198.18.1.2 "$("${query[@]}" 198.18.2.2)"
expect "the client's address" 2001:2:0:1::2 "$("${query[@]}" 2001:2:0:2::2)"
! on h3 "${query[@]}" 198.18.2.2 2>"$work/refusal" || fail "h3 got in"
grep -q 'no pg_hba.conf entry for host "198.18.3.2"' "$work/refusal" || fail "$(cat "$work/refusal")"

say "ssh"
ssh-keygen -q -t ed25519 -N '' -f "$work/key"
start h2 "${as_user[@]}" "$(command -v sshd)" -D -e -f /dev/null -p 2222 -h "$work/key" \
	-o AuthorizedKeysFile="$work/key.pub" -o StrictModes=no -o PidFile=none
retry 10 listening h2 2222
echo "* $(cat "$work/key.pub")" >"$work/known_hosts"
remote() { ssh -F /dev/null -i "$work/key" -o BatchMode=yes -o UserKnownHostsFile="$work/known_hosts" -p 2222 -l check "$@"; }
# shellcheck disable=SC2016 # the far shell expands it
expect "the client's address" 2001:2:0:1::2 "$(remote -n 2001:2:0:2::2 'echo ${SSH_CLIENT%% *}')"
# shellcheck disable=SC2094 # both only read it
remote 198.18.2.2 cat <"$work/large" | cmp - "$work/large"
expect "fallbacks so far" 0 "$(carrying '.fallbacks | add')"

say "a host that does not carry the port, and one with no agent"
allow_tcp
for host in 198.18.3.2 198.18.4.2; do
	connects_within 200 $host
	connects_within 20 $host
done
expect "fallbacks" "2 2" "$(carrying '.fallbacks | "\(.not_listed) \(.no_answer)"')"

# is_carried succeeds if a new connection to h2 is.
is_carried() {
	local before
	before=$(carrying .dialed)
	fetch http://198.18.2.2:8080/address && [ "$(carrying .dialed)" -gt "$before" ]
}

for host in h1 h2; do
	say "the agent of $host is suspended"
	kill -STOP "${agent[$host]}"
	sleep 0.4
	connects_within 200 198.18.2.2
	connects_within 20 198.18.2.2
	kill -CONT "${agent[$host]}"
	retry 10 is_carried

	for signal in KILL TERM; do
		say "the agent of $host gets SIG$signal"
		timeout 20 redis-cli -h 198.18.2.2 blpop nothing 0 2>"$work/cut" &
		client=$!
		retry 10 bash -c "redis-cli -h 198.18.2.2 info clients | grep blocked_clients:1"
		kill -$signal "${agent[$host]}"
		wait "${agent[$host]}" 2>/dev/null || true
		expect "its nftables tables" "" "$(on $host nft list tables)"
		connects_within 200 198.18.2.2
		connects_within 20 198.18.2.2
		start_agent $host $ports
		wait $client || true
		grep -q 'reset by peer' "$work/cut" || fail "a carried connection was not reset: $(cat "$work/cut")"
		retry 10 is_carried
		retry 15 bash -c "redis-cli -h 198.18.2.2 info clients | grep blocked_clients:0"
	done
done

say "more connections than the agent has descriptors for"
prlimit --pid "${agent[h1]}" --nofile=128:128
redis-benchmark -h 198.18.2.2 -c 200 -n 2000 -t get --csv >/dev/null
carrying '.fallbacks.limit > 100 and .dialed > 40' | grep -q true || fail "$(carrying .)"

say "the agents hold nothing"
idle() { on "$1" phost status --json | jq -e '.load.streams == 0 and .carrying.open == 0'; }
retry 15 idle h1
retry 15 idle h2
say ok
