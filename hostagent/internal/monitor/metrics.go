package monitor

import (
	"runtime"
	"strconv"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/phost-transport/phost/internal/engine"
	"github.com/phost-transport/phost/internal/status"
)

// collector turns snapshots into metrics. None has a label per peer or flow.
type collector struct{ snapshot func() *Snapshot }

func (c collector) Describe(out chan<- *prometheus.Desc) { prometheus.DescribeByCollect(c, out) }

func (c collector) Collect(out chan<- prometheus.Metric) {
	snapshot := c.snapshot()
	s, m := snapshot.Status(), metrics(out)
	m.gauges(s)
	m.measured(s.Measured)
	m.controller(s.Controller)
	m.carrying(s.Carrying)
	m.direct(s.Direct)
	m.counters(&s.Counters)
	m.wakeups(&snapshot.Engine.Wakeups)
	for i := range snapshot.Completions {
		m.completions(sizeClasses[i].label, &snapshot.Completions[i])
	}
}

type metrics chan<- prometheus.Metric

// describe takes labels as names and values in turn.
func describe(name, help string, labels ...string) *prometheus.Desc {
	pairs := prometheus.Labels{}
	for i := 0; i < len(labels); i += 2 {
		pairs[labels[i]] = labels[i+1]
	}
	return prometheus.NewDesc("phost_"+name, help, nil, pairs)
}

func (m metrics) gauge(name, help string, value float64, labels ...string) {
	m <- prometheus.MustNewConstMetric(describe(name, help, labels...), prometheus.GaugeValue, value)
}

func (m metrics) counter(name, help string, value uint64, labels ...string) {
	m <- prometheus.MustNewConstMetric(describe(name+"_total", help, labels...), prometheus.CounterValue, float64(value))
}

func oneIf(b bool) float64 {
	if b {
		return 1
	}
	return 0
}

func (m metrics) gauges(s *status.Status) {
	m.gauge("build_info", "Always 1; the labels name the build.", 1, "version", s.Version, "goversion", runtime.Version())
	m.gauge("ready", "1 if the agent can carry new streams.", oneIf(s.Ready))
	m.gauge("keys", "Keys in use; 0 if packets go in the clear.", float64(len(s.Keys)))
	m.gauge("link_rate_bytes_per_second", "The rate that the agent schedules its link at.", float64(s.Link.Rate)/8)
	m.gauge("clients", "Local processes that use the agent.", float64(s.Load.Clients))
	m.gauge("listeners", "Service ports that have a listener.", float64(s.Load.Listeners))
	m.gauge("peers", "Associations with other agents.", float64(s.Load.Peers))
	m.gauge("streams", "Open streams.", float64(s.Load.Streams))
	m.gauge("buffered_bytes", "Memory that holds received bytes until they are read.", float64(s.Load.BufferedBytes))
	m.gauge("credit_bytes", "Bytes granted in tokens and not yet answered.", float64(s.Load.CreditBytes))
}

func (m metrics) measured(s *status.Measured) {
	m.gauge("rtt_seconds", "The round trip to a typical peer, without the hosts' lateness.", s.RTTMicros/1e6)
	m.gauge("lateness_seconds", "How late this host commonly runs a timer or sees a packet.", s.LatenessMicros/1e6)
	m.gauge("queue_bound_bytes", "The most credit beyond a round trip's worth, as loss at the last switch port has bounded it.", float64(s.QueueBoundBytes))
	m.gauge("free_bound_bytes", "The most free tokens that sources are offered.", float64(s.FreeBoundBytes))
	m.gauge("window_bytes", "The most credit that a flow from a typical peer may hold.", float64(s.WindowBytes))
	m.gauge("batch_bytes", "The most payload that is sent to a typical peer at once.", float64(s.BatchBytes))
}

func (m metrics) counters(c *status.Counters) {
	const opened = "Streams opened, by the side that this host is on."
	m.counter("streams_opened", opened, c.StreamsDialed, "side", "dialed")
	m.counter("streams_opened", opened, c.StreamsAccepted, "side", "accepted")
	m.counter("streams_refused", "Streams that this agent did not let open.", c.StreamsRefused)
	m.counter("streams_failed", "Streams that were cut short.", c.StreamsFailed)
	m.counter("flows_completed", "Flows sent and acknowledged in full.", c.FlowsCompleted)
	for level := range c.SentBytes {
		m.counter("sent_bytes", "Payload sent, by priority level (0 is the top).", c.SentBytes[level], "level", strconv.Itoa(level))
		m.counter("received_bytes", "Payload received, by priority level (0 is the top).", c.ReceivedBytes[level], "level", strconv.Itoa(level))
	}
	m.counter("free_bytes", "Payload sent on free tokens.", c.FreeBytes)
	m.counter("resent_bytes", "Payload sent again.", c.ResentBytes)
	m.counter("duplicate_bytes", "Payload received again.", c.DuplicateBytes)
	m.counter("ecn_marked_bytes", "Payload received with an ECN mark.", c.MarkedBytes)
	m.counter("delayed_bytes", "Payload received while its source reported a queue in the fabric.", c.DelayedBytes)
	m.counter("window_cuts", "Times that loss in a queue cut a window.", c.WindowCuts)
	m.counter("lifted_bytes", "Payload sent at the top level because its flow was starved.", c.LiftedBytes)
	m.counter("host_queue_holds", "Times that data waited for this host's own queue to drain.", c.HostQueueHolds)
	m.counter("datagrams_sent", "UDP datagrams sent.", c.DatagramsSent)
	m.counter("datagrams_received", "UDP datagrams received.", c.DatagramsReceived)
	m.counter("tokens_issued", "Tokens granted to sources.", c.TokensIssued)
	m.counter("tokens_reissued", "Tokens granted for lost bytes.", c.TokensReissued)
	m.counter("tokens_used", "Tokens spent on data.", c.TokensUsed)
	m.counter("tokens_expired", "Tokens that expired unused.", c.TokensExpired)
	m.counter("downgrades", "Times that a source was downgraded for leaving its tokens unanswered.", c.Downgrades)
	m.counter("rts_retries", "RTSs sent again for want of an answer.", c.RTSRetries)
	m.counter("path_strikes", "Times that a path was found late or dead.", c.PathPenalties)
	m.counter("fallbacks", "Steps down to smaller or unbatched packets for a peer.", c.Fallbacks)
	for reason, n := range c.Drops {
		m.counter("drops", "Packets dropped at this host, by reason.", n, "reason", reason)
	}
}

func (m metrics) completions(class string, h *histogram) {
	buckets, sum := map[float64]uint64{}, uint64(0)
	for i, bound := range completionBounds {
		sum += h.buckets[i]
		buckets[float64(bound)/1e9] = sum
	}
	desc := describe("flow_completion_seconds",
		"Time from a flow's start until its last byte was acknowledged. Small flows are up to 100 KB, and medium ones up to 10 MB.", "size_class", class)
	m <- prometheus.MustNewConstHistogram(desc, h.count, h.seconds, buckets)
}

func (m metrics) wakeups(w *engine.Wakeups) {
	buckets, sum := map[float64]uint64{}, uint64(0)
	for i, n := range w.Counts {
		if sum += n; i < len(w.Counts)-1 {
			buckets[float64(int(1)<<i)/1e6] = sum
		}
	}
	desc := describe("wakeup_lateness_seconds", "How long a packet or a timer waited for the agent, after it had been idle.")
	m <- prometheus.MustNewConstHistogram(desc, sum, float64(w.Sum)/1e9, buckets)
}

func (m metrics) direct(d *status.Direct) {
	m.gauge("direct_open_paths", "Streams whose programs hold a socket for the direct path.", float64(d.Open))
	m.counter("direct_paths", "Direct paths that this host's programs offered.", d.Opened)
	m.counter("direct_sent_bytes", "Payload that programs sent themselves, on the direct path.", d.SentBytes)
	m.counter("direct_received_bytes", "Payload that programs read from the direct path.", d.ReceivedBytes)
	for reason, n := range d.Fallbacks {
		m.counter("direct_fallbacks", "Direct paths that closed or did not open, so that the agents carried their short flows, by reason.", n, "reason", reason)
	}
}

func (m metrics) carrying(c *status.Carrying) {
	if c == nil {
		return
	}
	const carried = "TCP connections that were carried, by the side that this host is on."
	m.gauge("carried_open_connections", "TCP connections that are being carried.", float64(c.Open))
	m.counter("carried_connections", carried, c.Dialed, "side", "dialed")
	m.counter("carried_connections", carried, c.Accepted, "side", "accepted")
	m.counter("carried_refusals", "TCP connections that the server's host refused, as told by its agent.", c.Refused)
	for reason, n := range c.Fallbacks {
		m.counter("carried_fallbacks", "TCP connections of this host's clients that went on as plain TCP, by reason.", n, "reason", reason)
	}
	for reason, n := range c.Declined {
		m.counter("carried_declined", "TCP connections that this agent would not carry for another, by reason.", n, "reason", reason)
	}
}

func (m metrics) controller(c *status.Controller) {
	if c == nil {
		return
	}
	m.gauge("central_up", "1 if the controller schedules this agent's long flows.", oneIf(c.State == engine.ControllerUp.String()))
	m.gauge("central_rtt_seconds", "Smoothed round trip to the controller.", c.RTTMicros/1e6)
	m.gauge("central_waiting_flows", "Flows that have asked the controller and have no grant.", float64(c.Waiting))
	m.counter("central_requests", "Requests sent to the controller, renewals included.", c.Requests)
	m.counter("central_grants", "Grants received from the controller.", c.Grants)
	m.counter("central_stops", "Grants that the controller took away.", c.Stops)
	m.counter("central_released_flows", "Flows that went on without a grant: unscheduled, stalled or starved.", c.Released)
	m.counter("central_fallbacks", "Times that a lease ran out.", c.Fallbacks)
	for reason, n := range map[string]uint64{"stale": c.Stale, "unreadable": c.Unreadable} {
		m.counter("central_dropped_messages", "Messages from the controller that changed nothing.", n, "reason", reason)
	}
}
