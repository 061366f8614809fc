# shellcheck shell=bash
# For scripts that run Debian's own servers. It needs common.sh.
# shellcheck disable=SC2154 # which sets $work

# provide_packages PACKAGE... puts their programs on the PATH. Those that are not installed are
# only unpacked, since installing would start servers. A lab has no route out, so this comes before one.
provide_packages() {
	[ -z "${PHOST_CHECK_IN_LAB:-}" ] || return 0
	need apt-get dpkg-deb
	local missing deb tree=$work/debian directory
	mkdir -p "$tree"
	missing=$(apt-get install --simulate --no-upgrade --no-install-recommends "$@" | awk '$1 == "Inst" { print $2 }')
	if [ -n "$missing" ]; then
		# shellcheck disable=SC2086 # one word for each package
		(cd "$tree" && apt-get download -qq -o APT::Sandbox::User="$(id -un)" $missing)
		for deb in "$tree"/*.deb; do dpkg-deb -x "$deb" "$tree"; done
	fi
	for directory in {"","$tree"}/usr/{bin,sbin,lib/postgresql/*/bin}; do PATH=$PATH:$directory; done
	for directory in "$tree"/{usr/,}lib/*-linux-gnu*; do LD_LIBRARY_PATH=$directory${LD_LIBRARY_PATH:+:$LD_LIBRARY_PATH}; done
	export PATH LD_LIBRARY_PATH
}
