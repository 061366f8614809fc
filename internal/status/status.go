// Package status is what an agent says about itself. Its JSON is that of
// `phost status --json`, so fields are only ever added.
package status

// The most peers and streams that a Status lists.
const (
	MaxPeers   = 1000
	MaxStreams = 500
)

// ShuttingDown is the NotReady of an agent that has been told to stop.
const ShuttingDown = "shutting down"

// Status describes an agent.
type Status struct {
	Version       string  `json:"version"`
	UptimeSeconds float64 `json:"uptime_seconds"`
	Ready         bool    `json:"ready"`
	NotReady      string  `json:"not_ready,omitempty"` // why
	Listen        string  `json:"listen"`
	Port          int     `json:"port"`
	Link          Link    `json:"link"`
	Profile       string  `json:"profile"`
	Policy        string  `json:"policy"`
	Spray         string  `json:"spray"`
	CodePoints    []int   `json:"code_points"`
	Thresholds    []int64 `json:"thresholds"`
	// Keys holds fingerprints, the one that seals first. It is empty without a key file.
	Keys []string `json:"keys"`
	// KeyMismatch is the latest host whose key differed, within the last minute.
	KeyMismatch string `json:"key_mismatch,omitempty"`
	// Controller is nil if the agent has none.
	Controller *Controller `json:"controller,omitempty"`
	// Carrying is nil if the agent has carried no ports since it started.
	Carrying *Carrying `json:"carrying,omitempty"`

	// Direct is nil from an agent that has no direct path.
	Direct *Direct `json:"direct,omitempty"`

	// Scheduling is nil if the agent is embedded in a program.
	Scheduling *Scheduling `json:"scheduling,omitempty"`

	// Measured is nil from an agent that measures nothing.
	Measured *Measured `json:"measured,omitempty"`

	// Probes are those of a doctor whose answers have lately come to the agent.
	Probes []Probe `json:"probes,omitempty"`

	Load     Load     `json:"load"`
	Counters Counters `json:"counters"`
	Peers    []Peer   `json:"peers"`
	Streams  []Stream `json:"streams"`
}

// Link is the interface that the agent schedules.
type Link struct {
	Interface string `json:"interface"`
	Rate      int64  `json:"rate_bits_per_second"`
	// RateSource is "setting", or one of netif's sources.
	RateSource    string `json:"rate_source"`
	MTU           int    `json:"mtu"`
	Payload       int    `json:"payload_bytes"` // of a full packet
	Offload       bool   `json:"offload"`
	ReceiveBuffer int    `json:"receive_buffer_bytes"`
	SendBuffer    int    `json:"send_buffer_bytes"`
	HostQueues    bool   `json:"host_queues"`
	// HostQueuesProblem is why there are none, although they are wanted.
	HostQueuesProblem string `json:"host_queues_problem,omitempty"`
	// OtherInterfaces lead to peers too, and are not scheduled.
	OtherInterfaces []string `json:"other_interfaces,omitempty"`
	// Families are those in which the agent has an address that other hosts can reach.
	Families []string `json:"families,omitempty"`
	// ExposedAt is a public address of an agent that has no key and no peers setting.
	ExposedAt string `json:"exposed_at,omitempty"`
}

// The values in Link.Families.
const (
	IPv4 = "ipv4"
	IPv6 = "ipv6"
)

// Probe says from how many of a far agent's ports an answer has come.
type Probe struct {
	ID       uint64 `json:"id"`
	Answered int    `json:"answered"`
}

// Controller is how the agent stands with its controller. Counts run from when that was set.
type Controller struct {
	Address    string  `json:"address"`
	State      string  `json:"state"`             // "up", "away" or "refused"
	Problem    string  `json:"problem,omitempty"` // why it is not up
	RTTMicros  float64 `json:"rtt_us"`
	Waiting    int     `json:"waiting_flows"`
	Requests   uint64  `json:"requests"`
	Grants     uint64  `json:"grants"`
	Stops      uint64  `json:"stops"`
	Released   uint64  `json:"released_flows"`
	Fallbacks  uint64  `json:"fallbacks"`
	Stale      uint64  `json:"stale_messages"`
	Unreadable uint64  `json:"unreadable_messages"`
}

// Carrying is what became of the TCP connections that the agent is set to carry. Counts run from its start.
type Carrying struct {
	To      []string `json:"to"`
	Ports   []string `json:"ports"`
	Problem string   `json:"problem,omitempty"` // why none of this host's clients is carried

	Open     int    `json:"open"`
	Dialed   uint64 `json:"dialed"`   // carried for this host's clients
	Accepted uint64 `json:"accepted"` // carried to this host's servers
	Refused  uint64 `json:"refused"`  // by the server's host

	Fallbacks map[string]uint64 `json:"fallbacks"` // of this host's clients to plain TCP, by reason
	Declined  map[string]uint64 `json:"declined"`  // requests of other agents, by reason
	// Plain is where connections now fall back at once.
	Plain []PlainDestination `json:"plain"`
}

// Direct is how this host's programs have used the direct path. Counts run from the agent's start.
type Direct struct {
	Enabled bool   `json:"enabled"`
	Open    int    `json:"open"`   // paths, each with a socket in a program
	Opened  uint64 `json:"opened"` // whether or not they came up
	// Payload. It is also among the Counters' sent and received bytes.
	SentBytes     uint64 `json:"sent_bytes"`
	ReceivedBytes uint64 `json:"received_bytes"`
	// Fallbacks are paths that closed or did not open, although their streams would have gained, by reason.
	Fallbacks map[string]uint64 `json:"fallbacks"`
}

// PlainDestination is a server, or with port 0 a whole host, that connections are not carried to.
type PlainDestination struct {
	Address string `json:"address"`
	Port    uint16 `json:"port"`
	Reason  string `json:"reason"`
}

// Measured is what the agent has measured, and what it derives from that for a typical peer.
type Measured struct {
	RTTMicros      float64 `json:"rtt_us"`      // without the hosts' lateness
	LatenessMicros float64 `json:"lateness_us"` // of this host
	// Loss at the last switch port bounds the credit beyond a round trip's worth, and the free tokens.
	QueueBoundBytes int `json:"queue_bound_bytes"`
	FreeBoundBytes  int `json:"free_bound_bytes"`
	FreeBytes       int `json:"free_bytes"`
	WindowBytes     int `json:"window_bytes"`
	BatchBytes      int `json:"batch_bytes"`
}

// Load is what the agent holds now.
type Load struct {
	Clients       int   `json:"clients"`
	Listeners     int   `json:"listeners"`
	Peers         int   `json:"peers"`
	Streams       int   `json:"streams"`
	BufferedBytes int   `json:"buffered_bytes"` // received and not yet read, in whole blocks
	CreditBytes   int64 `json:"credit_bytes"`   // granted and not yet answered
}

// Counters run from the agent's start. Bytes are payload.
type Counters struct {
	StreamsDialed   uint64 `json:"streams_dialed"`
	StreamsAccepted uint64 `json:"streams_accepted"`
	StreamsRefused  uint64 `json:"streams_refused"`
	StreamsFailed   uint64 `json:"streams_failed"`
	FlowsCompleted  uint64 `json:"flows_completed"`

	SentBytes      []uint64 `json:"sent_bytes"` // by priority level, with resent ones
	ReceivedBytes  []uint64 `json:"received_bytes"`
	FreeBytes      uint64   `json:"free_bytes"`
	ResentBytes    uint64   `json:"resent_bytes"`
	DuplicateBytes uint64   `json:"duplicate_bytes"`
	MarkedBytes    uint64   `json:"ecn_marked_bytes"`
	DelayedBytes   uint64   `json:"delayed_bytes"`
	LiftedBytes    uint64   `json:"lifted_bytes"`

	DatagramsSent     uint64 `json:"datagrams_sent"`
	DatagramsReceived uint64 `json:"datagrams_received"`

	TokensIssued   uint64 `json:"tokens_issued"`
	TokensReissued uint64 `json:"tokens_reissued"`
	TokensUsed     uint64 `json:"tokens_used"`
	TokensExpired  uint64 `json:"tokens_expired"`
	Downgrades     uint64 `json:"downgrades"`
	RTSRetries     uint64 `json:"rts_retries"`
	PathPenalties  uint64 `json:"path_strikes"`
	Fallbacks      uint64 `json:"fallbacks"`
	HostQueueHolds uint64 `json:"host_queue_holds"`
	WindowCuts     uint64 `json:"window_cuts"`

	// Wakeups[i] counts those that were less than 2^i µs late, and not counted before. The last has no bound.
	Wakeups []uint64 `json:"wakeups"`

	Drops map[string]uint64 `json:"drops"` // by reason
}

// Peer is one association with another agent. Two that dial each other have two.
type Peer struct {
	Address        string  `json:"address"`
	Dialed         bool    `json:"dialed"` // by this host
	Ready          bool    `json:"ready"`
	Streams        int     `json:"streams"`
	RTTMicros      float64 `json:"rtt_us"`
	WindowBytes    int     `json:"window_bytes"`
	Payload        int     `json:"payload_bytes"`
	Batching       bool    `json:"batching"`
	Paths          int     `json:"paths"`
	PathsSuspended int     `json:"paths_benched"`

	BaseRTTMicros  float64 `json:"base_rtt_us"` // of control packets
	DelayMicros    float64 `json:"delay_us"`    // the queueing that the latest data to it met
	LatenessMicros float64 `json:"lateness_us"` // as it reports
	BatchBytes     int     `json:"batch_bytes"`
	FreeBytes      int     `json:"free_bytes"` // of a short flow to it
}

// Stream is one open stream. Counts are bytes.
type Stream struct {
	Peer          string `json:"peer"`
	ID            uint64 `json:"id"`
	Dialed        bool   `json:"dialed"`
	Port          uint16 `json:"port"`
	Written       int64  `json:"written"`
	Sent          int64  `json:"sent"`
	Acked         int64  `json:"acked"`
	Received      int64  `json:"received"`
	TokensHeld    int64  `json:"tokens_held"`
	TokensGranted int64  `json:"tokens_granted"`
	Level         uint8  `json:"level"`
	Downgraded    bool   `json:"downgraded"`
}

// Sum adds counts by level.
func Sum(levels []uint64) (sum uint64) {
	for _, n := range levels {
		sum += n
	}
	return sum
}
