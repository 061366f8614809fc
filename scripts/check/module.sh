#!/bin/bash
# Builds the programs in docs/programs.md and docs/grpc.md, each in a Go module
# of its own as those pages say to, and runs them between two hosts of the lab.

# shellcheck source=scripts/lib/common.sh
. "$(dirname "$0")/../lib/common.sh"
need go jq

# build NAME PAGE [FOLDER...] builds the page's first program in $work/NAME, and stays
# there. It may import the main module, and those in the folders.
build() {
	local name=$1 page=$2 folder
	shift 2
	mkdir "$work/$name"
	cd "$work/$name"
	# shellcheck disable=SC2016 # the backquotes are Markdown's
	sed -n '/^package main/,/^```/{/^```/q;p}' "$root/docs/$page" >main.go
	go mod init "example.com/$name"
	go mod edit -replace "$module=$root"
	for folder; do
		go mod edit -replace "$module/$folder=$root/$folder"
	done
	go mod tidy
	go build -o "$name" .
}

build hello programs.md
linked=$(go version -m hello | awk '$1 == "dep" { print $2 }' | paste -sd ' ')
[ "$linked" = "$module golang.org/x/sys" ] || fail "the client links more than x/sys: $linked"

provide_phost "$work/phost"
PATH=$work:$PATH phost lab run --hosts 2 timeout 30 bash -ec '
	phost lab exec h2 phost recv 9000 >received &
	until phost lab exec h2 phost status --json | jq -e ".load.listeners == 1" >/dev/null; do sleep 0.05; done
	./hello
	wait $!'
[ "$(cat received)" = hello ] || fail "the far host received: $(cat received)"

build health grpc.md hostagent/client/phostgrpc
PATH=$work:$PATH phost lab run --hosts 2 timeout 30 bash -ec '
	phost lab exec h2 ./health &
	./health 198.18.2.2:9100 >answer'
[ "$(cat answer)" = SERVING ] || fail "the gRPC server answered: $(cat answer)"
say ok
