#!/usr/bin/env bash
# Times gRPC calls over phost and over Cubic between two hosts of the lab, at 1 Gbit/s. See docs/grpc.md.
# Usage: scripts/measure/grpc.sh [-rounds N] [-duration 1s] [-only uploads|downloads|echoes|idle|callers]
# $PHOST and $MEASURE may name binaries that are already built.
# shellcheck source=scripts/lib/common.sh
. "$(dirname "$0")/../lib/common.sh"

provide_phost "$work/phost"
if [ -n "${MEASURE:-}" ]; then
	cp "$MEASURE" "$work/measure"
else
	need go
	go -C "$root/hostagent/client/phostgrpc" build -o "$work/measure" ./internal/measure
fi

# The server listens on TCP last.
# shellcheck disable=SC2016 # the inner shell expands them
PATH=$work:$PATH phost lab run --hosts 2 --link-rate 1gbit bash -ec '
	phost lab exec h2 measure &
	until (: </dev/tcp/198.18.2.2/9100) 2>/dev/null; do
		((SECONDS < 10)) || { echo "the server did not start" >&2; exit 1; }
		sleep 0.05
	done
	measure -server 198.18.2.2 "$@"' bash "$@"
