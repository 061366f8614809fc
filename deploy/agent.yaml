# Settings of `phost agent --config FILE`. Every key is optional, and the values
# in comments are the defaults, or else examples. SIGHUP reloads the file.
version: 1

## The link
# listen: 10.0.1.2          # default: every address
# port: 7470                # UDP; the same on every host
# interface: eth0           # default: the one that peers are routed through
# link_rate: 10gbit         # default: from the interface or its shaper
# mtu: 1500                 # default: the interface's
# disable_offload: false    # send and receive one packet at a time
# disable_direct: false     # send short flows through the agents too, and not from program to program
# host_queues: false        # install priority queues on the interface; needs CAP_NET_ADMIN

## Programs and monitoring
# socket: /run/phost/agent.sock
# socket_group: phost       # default: only the agent's own user and root may connect
# metrics: 127.0.0.1:17470  # or off
# pprof: false
# log_level: info

## Scheduling
# profile: default          # or paper
# policy: srpt              # or edf, fair, priority
# tenants: {search: 3, batch: 1}
# queues: 8
# thresholds: [20000, 200000, 2000000]   # see `phost thresholds`
# code_points: [56, 48, 40, 32, 24, 16, 8, 0]
# idle_reset: 10ms
# spray: adaptive           # or blind, off
# paths: 16
# busy_poll: 50us           # 0s: never poll
# nice: -15                 # 0: leave the scheduling priority alone
# controller: 10.0.0.9:7471 # default: none; see `phost controller`
# workers: 1                # cores for encrypting and sending

## Carrying the TCP connections of unchanged programs; needs CAP_NET_ADMIN
# carry_to: [10.0.0.0/16]   # default: none
# carry_ports: [6379, 8000-8100]

## Security and limits
# key_file: /etc/phost/key  # from `phost keygen`, with mode 600
# peers: [10.0.0.0/8]       # default: anybody
# users: {"1000": {tenant: search}, "*": {tenant: batch, max_priority: 3}}
# limits: {streams: 131072, peer_streams: 65536, client_streams: 65536, buffer: 256MiB, peer_buffer: 48MiB, client_buffer: 64MiB}
# peer_timeout: 10s
# drain: 10s
