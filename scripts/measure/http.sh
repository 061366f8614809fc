#!/usr/bin/env bash
# Times net/http and Client.Call over phost against net/http over Cubic, at 1 Gbit/s in the lab. See docs/programs.md.
# Usage: scripts/measure/http.sh [-rounds N] [-duration 1s]
# $PHOST and $MEASURE may name binaries that are already built.
# shellcheck source=scripts/lib/in-lab.sh
. "$(dirname "$0")/../lib/in-lab.sh"

if [ -z "${MEASURE:-}" ]; then
	need go
	export MEASURE=$work/http
	go -C "$root" build -o "$MEASURE" ./scripts/measure/http
fi
need ss
export PHOST_HTTP_FLAGS=${PHOST_HTTP_FLAGS-$*}
enter_lab --hosts 2 --link-rate 1gbit

start h2 "$MEASURE"
retry 10 listening h2 80
read -ra flags <<<"$PHOST_HTTP_FLAGS"
"$MEASURE" -server 198.18.2.2 "${flags[@]}"
