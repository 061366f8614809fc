package direct

import "time"

const (
	// crowdPeriod is the time over which a program's writes are counted.
	crowdPeriod = int64(10 * time.Millisecond)
	// A crowd is more than crowdWrites in it, to more than crowdStreams, for each of the program's processors.
	// A direct call takes about 20 µs of a processor at each end, so those writes would take a fifth of their time.
	crowdWrites, crowdStreams = 100, 8
)

// Crowd tells when a program is busy with many streams at once. Each direct write costs a system call and a
// wake-up, as over TCP. An agent that is given so many never sleeps, and sends them together for much less.
type Crowd struct {
	Processors int

	since           int64
	writes, streams int
	crowded         bool // the last period was
}

// Add takes a write to a stream, and the time of that stream's previous one.
func (c *Crowd) Add(now, previous int64) {
	if passed := now - c.since; passed >= crowdPeriod {
		busy := int64(c.writes)*crowdPeriod > int64(crowdWrites*c.Processors)*passed
		c.crowded = busy && c.streams > crowdStreams*c.Processors
		c.since, c.writes, c.streams = now, 0, 0
	}
	c.writes++
	if previous < c.since {
		c.streams++
	}
}

// Crowded reports whether writes should go through the agent.
func (c *Crowd) Crowded() bool { return c.crowded }
